"""The base of the pytrees that every price reads in Python."""

from typing import TYPE_CHECKING

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose bound methods are Python's own, and so no pytrees.

    Equinox builds a module for each method that is looked up, which took most of a quick price.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
