"""The built-in case files. The first line of each describes it."""

import shutil
import tomllib
from pathlib import Path

FOLDER = Path(__file__).parent


def descriptions() -> dict[str, str]:
    """Each example's name and description."""
    paths = sorted(FOLDER.glob("*.toml"))
    return {path.stem: path.read_text().partition("\n")[0].lstrip("# ") for path in paths}


def files(name: str) -> list[Path]:
    """An example's case file, and the files that it names."""
    case = FOLDER / f"{name}.toml"
    settings = tomllib.loads(case.read_text())
    tables = [settings.get("mesh", {}), settings.get("graph", {}), *settings.get("source", [])]
    tables += settings.get("load", [])
    texts = [value for table in tables for value in table.values() if isinstance(value, str)]
    names = [text for text in texts if (FOLDER / text).is_file()]
    return [case, *(FOLDER / name for name in dict.fromkeys(names))]


def copy(name: str, folder: Path) -> list[Path]:
    """Write an example into a folder. Raises FileExistsError rather than replace a file."""
    copies = {folder / path.name: path for path in files(name)}
    for target in copies:
        if target.exists():
            raise FileExistsError(target)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        return [Path(shutil.copyfile(path, target)) for target, path in copies.items()]
    except OSError:
        for target in filter(Path.exists, copies):
            target.unlink()
        raise
