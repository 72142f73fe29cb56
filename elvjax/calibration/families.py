"""The built-in kernels as vectors of unbounded parameters, with bounds and starting points."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvjax.calibration import moments
from elvjax.kernels.gaussian import Gaussian
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.merton import FEWEST_TERMS, Merton
from elvjax.kernels.regimes import Regimes
from elvjax.kernels.stochastic_vol import StochasticVol
from elvjax.model.source import Settings


class Family(NamedTuple):
    """One kind of kernel as a function of a vector of unbounded parameters.

    `build` makes the kernel from numbers that each lie within a (low, high) pair of `bounds`.
    `centre` holds such numbers for the centre of the prior, where a search starts too. `levels`
    are the places of the correlations, whose common level is left to the quotes. A first
    search is also tried from each of the `other_starts`.
    """

    build: Callable[..., Kernel]
    bounds: tuple[tuple[float, float], ...]
    centre: tuple[float, ...]
    levels: tuple[int, ...]
    other_starts: tuple[tuple[float, ...], ...] = ()

    def kernel(self, parameters: Float[Array, " parameter"]) -> Kernel:
        """Build the kernel from unbounded `parameters`, mapped into `bounds` by a sigmoid."""
        low, high = np.transpose(self.bounds)
        kernel = self.build(*(low + (high - low) * jax.nn.sigmoid(parameters)))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), kernel)

    def start(self) -> Float[np.ndarray, " parameter"]:
        """Return the prior's centre as the unbounded parameters that `kernel` takes."""
        return self.unbounded(self.centre)

    def unbounded(self, numbers: tuple[float, ...]) -> Float[np.ndarray, " parameter"]:
        low, high = np.transpose(self.bounds)
        return np.log((np.array(numbers) - low) / (high - np.array(numbers)))


def _regimes(*numbers: Array) -> Regimes:
    """Build a kernel that mixes three Gaussian regimes, from nine numbers.

    The first regime has mean 0 and standard deviation 1. The numbers are the other two's log odds
    against it, their means and their log standard deviations, and then the correlations of all
    three.
    """
    log_odds, shifts, log_widths, correlations = jnp.split(jnp.array(numbers), [2, 4, 6])
    odds, widths = jnp.exp(jnp.append(0.0, log_odds)), jnp.exp(jnp.append(0.0, log_widths))
    return Regimes(odds / odds.sum(), jnp.append(0.0, shifts), widths, correlations)


def _merton(correlation: Array, intensity: Array, jump_mean: Array, jump_vol: Array) -> Merton:
    """Build a Merton kernel with its diffusion vol fixed at 0.1.

    That loses nothing, since the copula depends only on the jumps' size relative to that vol.
    """
    return Merton(0.1, correlation, intensity, jump_mean, jump_vol, terms=FEWEST_TERMS)


def _merton_by_moments(correlation: Array, jump_mean: Array) -> Merton:
    """Build a Merton kernel with this correlation and mean jump, for a fit to two moments.

    Its other parameters stay at the paper's values, in `moments.START`.
    """
    return dataclasses.replace(moments.START, correlation=correlation, jump_mean=jump_mean)


_CORRELATION = (0.0, 0.999)
_VOL_FACTOR = ((0.0, 1.5), (-0.85, 0.85), _CORRELATION)

FAMILIES = {
    # A regime much narrower than the others would put a spike in the density.
    "regimes": Family(
        _regimes,
        2 * ((-6.0, 2.0),) + 2 * ((-5.0, 5.0),) + 2 * ((-0.7, 1.3),) + 3 * (_CORRELATION,),
        (-0.7, -1.8, -0.7, -2.2, -0.25, 0.75, 0.14, 0.68, 0.7),
        levels=(6, 7, 8),
        # An index with little skew of its own has a second optimum, in which a crash is rare.
        other_starts=((-0.9, -3.3, -0.3, -1.5, -0.4, 0.7, 0.13, 0.65, 0.65),),
    ),
    "merton": Family(
        _merton,
        (_CORRELATION, (0.0, 1.5), (-0.6, 0.3), (0.0, 0.3)),
        (0.35, 0.25, -0.15, 0.03),
        levels=(0,),
    ),
    "gaussian": Family(Gaussian, ((0.0, 1.0),), (0.5,), levels=(0,)),
    "stochastic-vol": Family(
        StochasticVol,
        (*_VOL_FACTOR, (0.0, 0.4), (-5.0, 3.0), (0.0, 4.0)),
        (0.4, -0.4, 0.2, 0.08, -1.2, 1.0),
        levels=(2,),
    ),
    "stochastic-vol-no-jumps": Family(StochasticVol, _VOL_FACTOR, (0.5, -0.5, 0.2), levels=(2,)),
}


def family(settings: Settings) -> Family:
    """Return the `Family` to fit for a calibration's built-in kernel and its objective.

    Merton under the "moments" objective has only its correlation and mean jump free.
    """
    if (settings.kernel, settings.objective) != ("merton", "moments"):
        return FAMILIES[settings.kernel]
    jump_means = moments.PRINTED_JUMP_MEANS if settings.nodes else moments.JUMP_MEANS
    return Family(_merton_by_moments, (_CORRELATION, jump_means), (0.35, -0.15), levels=())
