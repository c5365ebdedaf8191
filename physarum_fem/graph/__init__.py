"""The graph model of Tero, Kobayashi and Nakagaki, its families, and its variational form."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
