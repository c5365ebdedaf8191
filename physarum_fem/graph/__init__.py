"""The graph model of Tero, Kobayashi and Nakagaki, its families, and its variational form."""

import lazy_loader

from physarum_fem.machine import stack as _stack

_stack.start()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
