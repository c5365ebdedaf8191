"""Install conda-forge's packages by py-rattler: without_conda.py PREFIX CACHE SPEC...

It runs on the system's Python, which may be as old as 3.8.
"""

import asyncio
import sys
from pathlib import Path

import rattler


def respelled(spec: str) -> str:
    """conda's NAME=VERSION or NAME=VERSION=BUILD, as rattler reads it."""
    name, version, *build = spec.split("=")
    return " ".join([name, version if version.endswith("*") else f"=={version}", *build])


async def install(prefix: str, cache: str, *specs: str) -> None:
    records = await rattler.solve(
        ["conda-forge"],
        [respelled(spec) for spec in specs],
        gateway=rattler.Gateway(Path(cache, "index")),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(
        records, prefix, cache_dir=Path(cache, "packages"), show_progress=sys.stderr.isatty()
    )


if __name__ == "__main__":
    try:
        asyncio.run(install(*sys.argv[1:]))
    except Exception as error:
        sys.exit(f"The packages of conda-forge could not be installed: {error}")
