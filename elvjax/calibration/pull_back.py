"""Reverse mode through a finished calibration, in two programs that serve every trade.

One carries a gradient back through the kernels' fit to the smiles, and the other through the
smiles' fit to the quoted vols. Apart, they compile and load sooner than as one.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.calibration.refit import KernelRefit, fitted_arrays, smile_refit
from elvjax.kernels.copula import KernelTerm
from elvjax.marginals.fitting import SmileRefit
from elvjax.marginals.marginal import SLOPE_SCORES
from elvjax.marginals.surface import MarginalSurface
from elvjax.model.model import Model
from elvjax.programs.padding import padded_size
from elvjax.programs.program import prepare, program
from elvjax.programs.threads import in_threads
from elvjax.programs.tracing import array_library, is_traced, on_host

# Each thread holds its own copy of the smiles' padded quotes, and one more for each gradient.
_THREADS, _GRADIENTS_AT_ONCE = 2, 3


class SmileGradient(NamedTuple):
    """A gradient in the smiles' `log_slopes`, and one in the quoted `vols` at fixed smiles."""

    log_slopes: Float[Any, "*batch slice slope"]
    vols: Float[Any, "*batch quote"]


class KernelPullBack:
    """Turns a gradient in a calibrated model's surface and kernels into a `SmileGradient`.

    If `kernels` is false, the kernels are held, and do not respond to the smiles or the vols.
    """

    def __init__(self, model: Model, kernels: bool = True) -> None:
        assert model.source is not None
        self._parameters = model.source.solution.smile_parameters
        self._kernels = KernelRefit.of(model, kernels)
        slopes = np.zeros((len(self._parameters), len(SLOPE_SCORES)))
        gradient = fitted_arrays(model.surface, model.kernels)
        vols = _padded(model.source.quoted_vols)
        prepare(_through_kernels, self._kernels, slopes, vols, gradient)
        self._smiles = smile_refit(model)

    def __call__(
        self, vols: Float[ArrayLike, " quote"], gradient: tuple[MarginalSurface, KernelTerm]
    ) -> SmileGradient:
        """`vols` must be those to which the model was calibrated."""
        padded = _padded(vols)
        log_slopes = self._smiles(self._parameters, padded)[1]
        to_slopes, to_vols = on_host(
            _through_kernels(self._kernels, log_slopes, padded, fitted_arrays(*gradient))
        )
        return SmileGradient(to_slopes, to_vols[: np.shape(vols)[0]])


class SmilePullBack:
    """Turns `count` stacked `SmileGradient`s into whole gradients in the quoted vols.

    The cost is in the surfaces' Hessians, so several gradients go through together and share them.
    """

    def __init__(self, model: Model, count: int) -> None:
        assert model.source is not None
        self._parameters = model.source.solution.smile_parameters
        self._smiles = smile_refit(model)
        self._at_once = 1 if count == 1 else _GRADIENTS_AT_ONCE
        slopes = np.zeros((self._at_once, len(self._parameters), len(SLOPE_SCORES)))
        vols = _padded(model.source.quoted_vols)
        prepare(_through_smiles, self._smiles, self._parameters, vols, slopes)

    def __call__(
        self, vols: Float[ArrayLike, " quote"], gradients: SmileGradient
    ) -> Float[Any, "gradient quote"]:
        """`vols` must be those to which the model was calibrated."""
        count, quotes = gradients.vols.shape
        pull = functools.partial(_through_smiles, self._smiles, self._parameters, _padded(vols))
        if is_traced(self._parameters, vols, gradients):
            return gradients.vols + pull(gradients.log_slopes)[:, :quotes]

        def in_shares(slopes: np.ndarray) -> np.ndarray:
            # A surface without a gradient costs nothing, so each thread is given a share of them.
            shares = np.arange(slopes.shape[1])[None, :, None] * _THREADS // slopes.shape[1]
            parts = in_threads(
                lambda at: np.asarray(pull(slopes * (shares == at))), range(_THREADS)
            )
            return functools.reduce(np.add, parts)

        slopes = np.pad(gradients.log_slopes, ((0, -count % self._at_once), (0, 0), (0, 0)))
        groups = np.split(slopes, len(slopes) // self._at_once)
        return gradients.vols + np.vstack([in_shares(group) for group in groups])[:count, :quotes]


def _padded(vols: Any) -> Any:
    return array_library(vols).pad(vols, (0, padded_size(len(vols)) - len(vols)))


@program
def _through_kernels(
    kernels: KernelRefit,
    log_slopes: Float[ArrayLike, "slice slope"],
    vols: Float[ArrayLike, " quote"],
    gradient: list[Any],
) -> tuple[Float[Array, "slice slope"], Float[Array, " quote"]]:
    """Pull `gradient` back through the kernels' fit, and return those in `log_slopes` and `vols`.

    `gradient` is laid out as `fitted_arrays`. The result for `vols` holds the smiles fixed, and
    `_through_smiles` gives the rest.
    """
    return jax.vjp(lambda *both: kernels(*both).arrays(), log_slopes, vols)[1](gradient)


@program
def _through_smiles(
    smiles: SmileRefit,
    parameters: Float[ArrayLike, "slice parameter"],
    vols: Float[ArrayLike, " quote"],
    gradients: Float[ArrayLike, "gradient slice slope"],
) -> Float[Array, "gradient quote"]:
    """Pull `gradients` in the smiles' log slopes back through their fit, to those in `vols`."""
    return jax.vmap(jax.vjp(lambda vols: smiles(parameters, vols)[1], vols)[1])(gradients)[0]
