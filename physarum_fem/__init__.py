"""Adaptive transport networks of the slime mould, on meshes and on graphs.

The names in __init__.pyi are loaded on first use, so that the command shows its help at once.
"""

import lazy_loader

from physarum_fem.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
