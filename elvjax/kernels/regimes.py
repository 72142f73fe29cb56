"""The default kernel: a few market regimes."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import ArrayLike, Real

from elvjax.kernels.kernel import Kernel, States

ByState = Real[ArrayLike, "*expiry state"] | Sequence[Any]


class Regimes(Kernel):
    """Regimes that all names share, each with its own probability, shift, width and correlation.

    The probabilities are scaled to sum to 1.
    """

    probabilities: ByState
    shifts: ByState
    widths: ByState
    correlations: ByState

    ranges: ClassVar = {
        "probabilities": (1e-12, 1e6),
        "shifts": (-100.0, 100.0),
        "widths": (1e-3, 1e3),
        "correlations": (0.0, 1.0),
    }

    def states(self) -> States:
        odds = jnp.asarray(self.probabilities)
        return States(
            odds / odds.sum(),
            jnp.asarray(self.shifts),
            jnp.asarray(self.widths),
            jnp.asarray(self.correlations),
        )
