"""What PyVista needs in order to work beside conda-forge's libraries. Nothing here imports it."""

import ctypes
import os
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

DRIVERS = "glvnd/egl_vendor.d"


def prepare() -> None:
    """Do so for this process and its children, once MPI has started."""
    find_drivers()
    _shield_vtk()


def find_drivers() -> None:
    """conda-forge's EGL does not look where its Mesa puts the driver that needs no display."""
    if (own := Path(sys.base_prefix, "share", DRIVERS)).is_dir():
        folders = f"/etc/{DRIVERS}:/usr/share/{DRIVERS}:{own}"
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", folders)


def _shield_vtk() -> None:
    """Keep PyVista able to read fields.xdmf in the same program.

    Open MPI's plug-ins make its libxml2 global. VTK's own copy has some of the same symbols, and
    crashes on the mixture unless it is loaded so as to prefer its own.
    """
    is_exposed = hasattr(os, "RTLD_DEEPBIND") and hasattr(ctypes.CDLL(None), "xmlFree")
    if is_exposed and (vtk := find_spec("vtkmodules")) and vtk.origin:
        for library in Path(vtk.origin).parent.glob("libvtkxdmf2*.so*"):
            with suppress(OSError):
                ctypes.CDLL(library, os.RTLD_DEEPBIND)
