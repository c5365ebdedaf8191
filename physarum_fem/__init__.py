"""Adaptive transport networks of the slime mould, on meshes and on graphs.

The names in __init__.pyi are loaded on first use, so that the command shows its help at once.
"""

import lazy_loader

from physarum_fem import compatibility as _compatibility
from physarum_fem.machine import job as _job
from physarum_fem.machine import libraries as _libraries
from physarum_fem.machine import stack as _stack
from physarum_fem.version import __version__ as __version__

_job.avoid_hangs()
_compatibility.install()
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # Threads that load the libraries together would find them half made.
    with _stack.loading_lock, _libraries.loading():
        if name in __all__ and not name.endswith("Error"):
            _stack.start()
        return _load(name)
