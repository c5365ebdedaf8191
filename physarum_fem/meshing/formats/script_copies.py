"""Copies of Gmsh scripts whose last line has no line end.

Gmsh runs only the first statement of such a line, and drops the others without a message. So it
gets copies that have the line end. A script finds other files by paths relative to its own folder.
The copies therefore lie in a temporary tree of folders that mirrors the real one, and in which
every other entry is a symbolic link to the real entry.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from physarum_fem.errors import OutputError

# The name of a script that another script runs. Merge also takes files that are not scripts.
NESTED_SCRIPT_NAME = re.compile(
    rb'\bInclude\s*"(?P<included>[^"\n]+)"|\bMerge\s*"(?P<merged>[^"\n]+\.(?i:geo))"'
)


@contextmanager
def with_line_ends(path: Path) -> Iterator[tuple[Path, str]]:
    """A script in which the last line has a line end, as it has in the scripts that it names.

    Yields:
        The path of that script, and the prefix that the paths of copies have. If no line end is
        missing, the path is the original one and the prefix is empty.
    """
    main_script = _in_real_folder(path)
    texts = _texts_of_scripts(main_script)
    if not any(text.rpartition(b"\n")[2].strip() for text in texts.values()):
        yield path, ""
        return
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        folders = {folder for script in texts for folder in script.parents}
        for script, text in texts.items():
            copy = _mirrored(root, script)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(_naming_copies(text, script, root) + b"\n")
        for folder in folders:
            _link_other_entries(root, folder)
        yield _mirrored(root, main_script), name
        for folder in folders:
            _keep_new_files(root, folder, known={*texts, *folders})


def _in_real_folder(path: Path) -> Path:
    """An absolute path whose folders are not symbolic links."""
    return path.parent.resolve() / path.name


def _mirrored(root: Path, path: Path) -> Path:
    return root / path.relative_to(path.anchor)


def _nested_script(script: Path, mention: re.Match[bytes]) -> Path | None:
    """The file that a match of `NESTED_SCRIPT_NAME` in a script stands for, if it can be read."""
    path = script.parent / os.fsdecode(mention["included"] or mention["merged"])
    is_readable = os.path.isfile(path) and os.access(path, os.R_OK)
    return _in_real_folder(path) if is_readable else None


def _texts_of_scripts(main_script: Path) -> dict[Path, bytes]:
    """The contents of a script, and of all scripts that it runs directly or indirectly."""
    texts: dict[Path, bytes] = {}
    pending: list[Path | None] = [main_script]
    while pending:
        script = pending.pop()
        if script is None or script in texts:
            continue
        texts[script] = script.read_bytes()
        mentions = NESTED_SCRIPT_NAME.finditer(texts[script])
        pending += [_nested_script(script, mention) for mention in mentions]
    return texts


def _naming_copies(text: bytes, script: Path, root: Path) -> bytes:
    """The text of a script, changed so that it runs the copies of the scripts that it names."""

    def replacement(mention: re.Match[bytes]) -> bytes:
        if (nested := _nested_script(script, mention)) is None:
            return mention[0]
        command = mention[0].partition(b'"')[0]
        return b'%s"%s"' % (command, os.fsencode(_mirrored(root, nested)))

    # To Gmsh, a text whose lines end with a carriage return alone is a single line.
    return re.sub(rb"\r(?!\n)", b"\n", NESTED_SCRIPT_NAME.sub(replacement, text))


def _link_other_entries(root: Path, folder: Path) -> None:
    """Link each entry of a real folder into its mirror, unless the mirror has that name already."""
    mirror = _mirrored(root, folder)
    # A user may be allowed to pass through a folder, but not to list it.
    with suppress(PermissionError):
        for name in set(os.listdir(folder)) - set(os.listdir(mirror)):
            (mirror / name).symlink_to(folder / name)


def _keep_new_files(root: Path, folder: Path, known: set[Path]) -> None:
    """Move the files that a script has saved in the mirror of a folder to the folder itself."""
    for entry in _mirrored(root, folder).iterdir():
        if not entry.is_symlink() and folder / entry.name not in known:
            try:
                shutil.move(entry, folder / entry.name)
            except OSError as error:
                message = f"{folder / entry.name} could not be written: {error.strerror}."
                raise OutputError(message) from None
