"""Basket options priced in agreement with every stock's smile and with the index's.

The public names are those of `__init__.pyi`; the packages below are private. Names load on first
use, so that `elvjax --help` does not wait for JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # pyright: ignore
