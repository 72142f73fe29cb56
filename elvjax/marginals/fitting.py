"""Fitting smiles to quotes, and the fit as a differentiable function of the quoted vols."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.errors import InputError, unknown
from elvjax.marginals import surface_objective
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.slice_fit import BY_SLICE, fit_slices, plan_slice_refit, refit_slices
from elvjax.marginals.slice_fit import marginal_vols as marginal_vols
from elvjax.marginals.surface_fit import fit_surfaces, plan_surface_refit, refit_surfaces
from elvjax.market.market import Slice
from elvjax.numerics.least_squares import check_optimizer
from elvjax.programs.padding import pad_with_last
from elvjax.programs.precision import require_float64
from elvjax.programs.tracing import is_traced, known_value, require_concrete

SMILES = ("spline", *BY_SLICE)

_MOST_STEPS, _MOST_OPTAX_STEPS = 100, 2000
_USUAL_VOL = 0.3


class SmileFits(NamedTuple):
    """Fits in the order of their slices. `vols` are the marginals' own, at the quoted strikes.

    `scatters` is the noise in vol that each slice's quotes showed beyond their spreads. `losses`
    has the loss at each step of the search, which the slices of one surface share.
    """

    parameters: Float[Any, "slice parameter"]
    marginals: Marginal
    vols: tuple[Any, ...]
    scatters: Float[Any, " slice"]
    converged: Bool[Any, " slice"]
    losses: tuple[np.ndarray, ...] = ()

    @property
    def steps(self) -> Int[np.ndarray, " slice"]:
        return np.array([len(losses) for losses in self.losses], int)


def fit_smiles(
    slices: Sequence[Slice],
    smile: str = "spline",
    start: Float[ArrayLike, "slice earlier"] | None = None,
    optimizer: Any = None,
    most_steps: int | None = None,
    indices: Collection[str] = (),
    progress: Callable[[int, int], None] | None = None,
) -> SmileFits:
    """Fit a smile to each slice by least squares in vol, weighted by the spreads.

    `smile` is "spline" or "sabr". The splines of one ticker are fitted together, as a surface with
    no calendar arbitrage. SABR smiles are fitted one by one.
    `indices` are the tickers that are no single stock, whose noisy quotes are smoothed more.
    `start` holds earlier parameters, and a row of NaN starts afresh. `optimizer` is any optax
    optimiser, or None for Levenberg-Marquardt, and `most_steps` bounds each of its searches.
    `progress` is called with the number of surfaces fitted and the number in all.

    The vols may be traced. The fit then goes on from one to known vols, which sets the weights, and
    has the derivatives of its optimum. It has no `losses`.
    """
    require_float64()
    if smile not in SMILES:
        raise unknown("smile", smile, SMILES)
    if not len(slices):
        raise InputError("There are no slices to fit. Give at least one.")
    check_optimizer("optimizer", optimizer)
    if most_steps is None:
        most_steps = _MOST_STEPS if optimizer is None else _MOST_OPTAX_STEPS
    if is_traced([list(vars(part).values()) for part in slices]):
        known = [_known(part) for part in slices]
        with jax.core.eval_context():
            first = fit_smiles(known, smile, start, optimizer, most_steps, indices, progress)
            refit = SmileRefit.of(known, smile, first.scatters, indices)
        vols = jnp.concatenate([jnp.asarray(part.vols, float) for part in slices])
        parameters, log_slopes, converged = refit(first.parameters, vols, optimizer, most_steps)
        fitted = _traced_vols(known, Marginal(log_slopes))
        return SmileFits(parameters, Marginal(log_slopes), fitted, first.scatters, converged)
    start = _starts(start, len(slices), smile)
    if smile in BY_SLICE:
        fits = fit_slices(slices, smile, start, optimizer, most_steps)
    else:
        progress = progress or (lambda *_: None)
        fits = fit_surfaces(slices, indices, start, optimizer, most_steps, progress)
    parameters, log_slopes, vols, scatters, converged, losses = zip(*fits, strict=True)
    marginals = Marginal(jax.device_put(np.stack(log_slopes)))
    return SmileFits(
        np.stack(parameters), marginals, vols, np.array(scatters), np.array(converged), losses
    )


def _known(part: Slice) -> Slice:
    """Return a slice like one of traced vols, with numbers from which a fit can start.

    They are its own under `grad`. Where `jit` or `vmap` hides those, they are the vols as read, or
    else the middle of each spread, or else a flat smile that keeps every strike within reach.
    """
    require_concrete(
        (part.years, part.forward, part.strikes),
        f"The expiry, forward or strikes of {part.ticker} are traced, but a smile's fit has "
        "derivatives in the vols alone. Give plain numbers.",
    )
    vols, bids, asks = map(known_value, (part.vols, part.bid_vols, part.ask_vols))
    if vols is None and part.as_read is not None and part.as_read.strikes is part.strikes:
        return part.as_read
    if bids is None or asks is None:
        raise InputError(
            f"The bids and asks of {part.ticker} are traced, but they set the fit's weights. Give "
            "plain numbers, or take the slices from market.with_vols(vols)."
        )
    if vols is None:
        flat = max(_USUAL_VOL, np.abs(part.log_moneyness).max() / np.sqrt(part.years) / 4)
        vols = np.where(np.isfinite(bids + asks), (bids + asks) / 2, flat)
    return dataclasses.replace(part, vols=vols, bid_vols=bids, ask_vols=asks)


def _traced_vols(slices: Sequence[Slice], marginals: Marginal) -> tuple[Array, ...]:
    """Return each marginal's vols at its slice's strikes."""
    width = max(len(part.strikes) for part in slices)
    strikes = np.stack([pad_with_last(part.log_moneyness, width) for part in slices])
    vols = _vols_by_row(marginals, strikes, np.array([part.years for part in slices], float))
    return tuple(vols[row, : len(part.strikes)] for row, part in enumerate(slices))


_vols_by_row = jax.jit(jax.vmap(Marginal.vols))


class SmileRefit(eqx.Module):
    """An earlier `fit_smiles` as a pure function of the quoted vols, with its weights held.

    `quotes` are padded arrays, whose shapes do not change when a slice gains or loses a strike.
    """

    quotes: tuple[Any, ...]
    smile: str = eqx.field(static=True)

    @staticmethod
    def of(
        slices: Sequence[Slice],
        smile: str,
        scatters: Float[ArrayLike, " slice"],
        indices: Collection[str] = (),
    ) -> "SmileRefit":
        """The arguments are those of the earlier fit, and `scatters` are from its result."""
        if smile in BY_SLICE:
            return SmileRefit(plan_slice_refit(slices), smile)
        return SmileRefit(plan_surface_refit(slices, indices, np.asarray(scatters)), smile)

    def __call__(
        self,
        parameters: Float[ArrayLike, "slice parameter"],
        vols: Float[ArrayLike, " quote"],
        optimizer: Any = None,
        most_steps: int = 0,
    ) -> tuple[Float[Array, "slice parameter"], Float[Array, "slice slope"], Bool[Array, " slice"]]:
        """The fitted parameters, the log slopes, and whether each slice's search converged.

        `vols` are all the slices' vols end to end, and may be traced. One search of at most
        `most_steps` starts from `parameters`; with none, they are taken to be the optimum already.
        Either way the derivatives come from the optimality condition.
        """
        arrays: Any = (*self.quotes, parameters, vols)
        if self.smile not in BY_SLICE:
            return refit_surfaces(*arrays, optimizer=optimizer, most_steps=most_steps)
        return refit_slices(*arrays, smile=self.smile, optimizer=optimizer, most_steps=most_steps)


@functools.cache
def parameter_count(smile: str) -> int:
    """Return how many parameters one slice of this kind of smile has."""
    if smile not in BY_SLICE:
        return surface_objective.PARAMETERS
    one = jax.ShapeDtypeStruct((1,), float)
    return jax.eval_shape(BY_SLICE[smile].start, one, one, one, 1.0).shape[0]


def _starts(start: Any, slices: int, smile: str) -> Float[np.ndarray, "slice parameter"]:
    """Return a row of starting parameters for each slice, which is NaN if there are none."""
    count = parameter_count(smile)
    if start is None:
        return np.full((slices, count), np.nan)
    start = np.asarray(start, float)
    if start.shape != (slices, count):
        raise InputError(
            f"`start` has the shape {start.shape}. Give the {slices} by {count} parameters of an "
            f"earlier {smile} fit."
        )
    return start
