"""The search for each ticker's surface, and the derivative of its optimum in the quoted vols."""

import functools
from collections.abc import Callable, Collection, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.marginals import spline
from elvjax.marginals import surface_objective as objective
from elvjax.marginals.marginal import SLOPE_SCORES, Marginal
from elvjax.marginals.slice_fit import FittedSmile, history_size, placed_vols, quote_places
from elvjax.marginals.surface_data import (
    beyond_spreads,
    padded_shape,
    relaxed,
    robust_scatter,
    surface_data,
)
from elvjax.marginals.surface_objective import GAP_SCORE, GAP_SIZE, SurfaceData
from elvjax.market.market import Slice
from elvjax.numerics.least_squares import Optimum, at_optimum, least_squares, searches_by_row
from elvjax.numerics.sparse_map import sparse_map
from elvjax.programs.padding import pad_with_last
from elvjax.programs.program import program
from elvjax.programs.threads import in_threads

_CURVATURE = objective.SurfaceCurvature()
# The first pass only has to find the right valley, so it is short, and forgives more.
_ROUGH_STEPS, _ENOUGH_STEPS = 6, 50
# A gap in the density is tried where its log dips by this much near the money and this share of the
# quotes is missed, and kept if it leaves no more than this share of that expiry's squared misses.
_PEAK, _MISSED_SHARE, _GAP_GAIN = 0.1, 0.1, 0.5
# Two humps can pass through a few stale quotes, so a few are no evidence of them.
_FEWEST_FOR_GAP = 10
_GAP_START, _LEAST_GAP, _CLEAR_MISS = 4.0, 1.5, 1e-3


class _Pass(NamedTuple):
    """Where one search of a surface ended. The first two have rows for the padding too."""

    parameters: np.ndarray
    log_slopes: np.ndarray
    vols: list[np.ndarray]
    converged: bool
    losses: np.ndarray

    def after(self, earlier: "_Pass") -> "_Pass":
        return self._replace(losses=np.concatenate([earlier.losses, self.losses]))


def surface_rows(slices: Sequence[Slice]) -> list[list[int]]:
    """The positions of each ticker's slices, by rising expiry.

    Slices of a ticker that has one expiry twice are no surface, so each of them stands alone.
    """
    by_ticker: dict[str, list[int]] = {}
    for at in sorted(range(len(slices)), key=lambda at: slices[at].years):
        by_ticker.setdefault(slices[at].ticker, []).append(at)
    surfaces = []
    for rows in by_ticker.values():
        distinct = len({slices[at].years for at in rows}) == len(rows)
        surfaces += [rows] if distinct else [[at] for at in rows]
    return surfaces


def surface_slots(
    surfaces: list[list[int]], expiries: int
) -> tuple[Int[np.ndarray, "ticker expiry"], Int[np.ndarray, " slice"]]:
    """The `surface_rows` padded to a rectangle, and each slice's own place in that, flattened."""
    rows = np.stack([pad_with_last(np.array(rows), expiries) for rows in surfaces])
    return rows, np.unique(rows.ravel(), return_index=True)[1]


def fit_surfaces(
    slices: Sequence[Slice],
    indices: Collection[str],
    start: Float[np.ndarray, "slice parameter"],
    optimizer: Any,
    most_steps: int,
    progress: Callable[[int, int], None],
) -> list[FittedSmile]:
    """Fit each ticker's slices together, and return their smiles in the order of `slices`."""
    surfaces = surface_rows(slices)
    shape = padded_shape([[slices[at] for at in rows] for rows in surfaces])

    def fit(rows: list[int]) -> list[FittedSmile]:
        parts = [slices[at] for at in rows]
        is_index = parts[0].ticker in indices
        return _fit_surface(parts, is_index, start[rows], shape, optimizer, most_steps)

    # The first surface compiles the program, which the others then share.
    fitted = []
    for smiles in chain([fit(surfaces[0])], in_threads(fit, surfaces[1:])):
        fitted.append(smiles)
        progress(len(fitted), len(surfaces))
    by_position = dict(zip(chain(*surfaces), chain(*fitted), strict=True))
    return [by_position[at] for at in range(len(slices))]


def _fit_surface(
    parts: Sequence[Slice],
    is_index: bool,
    start: Float[np.ndarray, "expiry parameter"],
    shape: tuple[int, int],
    optimizer: Any,
    most_steps: int,
) -> list[FittedSmile]:
    """Fit one ticker, and again if its misses show two humps or more noise than the spreads do."""
    scatters = np.zeros(len(parts))
    data = surface_data(parts, scatters, shape, is_index)
    weights = [data.quotes.weights[at, : len(part.vols)] for at, part in enumerate(parts)]
    history = history_size(most_steps)

    def search(data: SurfaceData, start: Any, steps: int = most_steps) -> _Pass:
        found = _search(data, start, steps, optimizer=optimizer, history=history)
        optimum, log_slopes, vols = jax.tree.map(np.asarray, found)
        vols = [vols[at, : len(part.vols)] for at, part in enumerate(parts)]
        losses = optimum.losses[: optimum.steps]
        return _Pass(optimum.parameters, log_slopes, vols, bool(optimum.converged), losses)

    def misses(fit: _Pass) -> list[np.ndarray]:
        return list(map(beyond_spreads, parts, fit.vols))

    def descend(start: Any, rough_steps: int) -> _Pass:
        steps = min(most_steps, rough_steps) if optimizer is None else most_steps
        rough = search(relaxed(data), start, steps)
        return search(data, rough.parameters).after(rough)

    fit = descend(pad_with_last(start, shape[0]), _ROUGH_STEPS)
    if gaps := _gap_scores(fit.log_slopes, misses(fit), weights):
        trial = descend(_with_gaps(fit.parameters, gaps), 4 * _ROUGH_STEPS)
        before, after = (
            np.array(
                [np.sum((w * miss) ** 2) for w, miss in zip(weights, misses(one), strict=True)]
            )
            for one in (fit, trial)
        )
        wide = np.abs(trial.parameters[: len(parts), GAP_SIZE]) > _LEAST_GAP
        if kept := [at for at in gaps if wide[at] and after[at] <= _GAP_GAIN * before[at]]:
            parameters = np.array(fit.parameters)
            parameters[kept] = trial.parameters[kept]
            humped = search(data, parameters).after(fit)
            fit = humped if humped.converged or not fit.converged else fit

    # A search that was cut short has misses of its own, which are no noise in the quotes.
    if fit.converged or most_steps >= _ENOUGH_STEPS:
        scatters = np.array(list(map(robust_scatter, misses(fit), weights)))
        scatters[fit.parameters[: len(parts), GAP_SIZE] != 0] = 0.0
    if scatters.any():
        fit = search(surface_data(parts, scatters, shape, is_index), fit.parameters).after(fit)
    rows = zip(fit.parameters, fit.log_slopes, fit.vols, scatters.tolist(), strict=False)
    return [FittedSmile(*row, fit.converged, fit.losses) for row in rows]


def _gap_scores(
    log_slopes: Float[np.ndarray, "padded slope"],
    misses: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
) -> dict[int, float]:
    """The expiries whose density dips between two humps, too little to fit, and where it dips."""
    gaps, central = {}, np.abs(SLOPE_SCORES) < 2
    for at, (miss, weight) in enumerate(zip(misses, weights, strict=True)):
        missed = miss[weight > 0] > _CLEAR_MISS
        if len(missed) < _FEWEST_FOR_GAP or missed.sum() < max(_MISSED_SHARE * len(missed), 2):
            continue
        logs = log_slopes[at, central] + SLOPE_SCORES[central] ** 2 / 2  # minus the log density
        lowest = np.minimum.accumulate(logs), np.minimum.accumulate(logs[::-1])[::-1]
        heights = logs - np.maximum(*lowest)
        if heights.max() > _PEAK:
            near = np.maximum(heights - 0.8 * heights.max(), 0.0)
            gaps[at] = float(near @ SLOPE_SCORES[central] / near.sum())
    return gaps


def _with_gaps(
    parameters: Float[np.ndarray, "expiry parameter"], gaps: dict[int, float]
) -> Float[np.ndarray, "expiry parameter"]:
    """Start those expiries from a flat smile, with half its width in the gap."""
    start = np.array(parameters)
    for at, score in gaps.items():
        level = parameters[at, GAP_SIZE // 2 - 2 : GAP_SIZE // 2 + 3].mean()
        start[at, :GAP_SIZE], start[at, GAP_SIZE], start[at, GAP_SCORE] = level, _GAP_START, score
        start[at, :GAP_SIZE] -= np.log(2)
    return start


def _optimum(
    data: SurfaceData, start: Array, most_steps: Any, optimizer: Any, history: int = 0
) -> Optimum:
    return least_squares(
        objective.residuals, start, data, most_steps, optimizer, _CURVATURE, history
    )


def _surface_search(
    data: SurfaceData,
    start: Float[ArrayLike, "expiry parameter"],
    most_steps: Int[ArrayLike, ""],
    optimizer: Any,
    history: int,
) -> tuple[Optimum, Float[Array, "expiry slope"], Float[Array, "expiry quote"]]:
    """The optimum, its log slopes and its vols at the quotes. A row of NaN starts afresh."""

    def afresh() -> Array:
        return jnp.pad(jax.vmap(spline.start)(*data.quotes), ((0, 0), (0, 2)))

    unset = jnp.isnan(start)
    start = jnp.where(unset, jax.lax.cond(unset.any(), afresh, lambda: start), start)
    optimum = _optimum(data, start, most_steps, optimizer, history)
    marginals = objective.marginal(jnp.asarray(optimum.parameters))

    def vols(data: SurfaceData, log_slopes: Array) -> Array:
        smiles = functools.partial(jax.vmap(Marginal.vols), Marginal(log_slopes))
        return objective.over_quotes(lambda k, *_: smiles(k, data.quotes.years), data.quotes)

    return optimum, marginals.log_slopes, objective.over_expiries(vols, data, marginals.log_slopes)


_search = program(_surface_search, static_argnames=("optimizer", "history"))


def plan_surface_refit(
    slices: Sequence[Slice], indices: Collection[str], scatters: Float[np.ndarray, " slice"]
) -> tuple[Any, ...]:
    """The leading arguments of `refit_surfaces`: padded quotes, and where each one belongs."""
    surfaces = surface_rows(slices)
    parts = [[slices[at] for at in rows] for rows in surfaces]
    expiries, width = shape = padded_shape(parts)
    each = [
        surface_data(own, scatters[rows], shape, own[0].ticker in indices)
        for own, rows in zip(parts, surfaces, strict=True)
    ]
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    rows, slots = surface_slots(surfaces, expiries)
    rough = relaxed(data)
    return data, (rough.stiffness, rough.outlier), quote_places(slices, slots, width), rows, slots


def _refitted(
    data: SurfaceData,
    relaxation: tuple[Any, Any],
    places: Int[ArrayLike, " padded"],
    rows: Int[ArrayLike, "ticker expiry"],
    slots: Int[ArrayLike, " slice"],
    parameters: Float[ArrayLike, "slice parameter"],
    vols: Float[ArrayLike, " quote"],
    optimizer: Any,
    most_steps: int,
) -> tuple[Array, Array, Array]:
    quotes = data.quotes
    moved = placed_vols(quotes, places, vols)
    data = data._replace(quotes=quotes._replace(vols=moved))
    found = jax.lax.stop_gradient(jnp.asarray(parameters))[rows]
    converged = jnp.ones(len(found), bool)
    if most_steps:
        # After a large move sound quotes would pass for outliers, so the rough pass comes first.
        moves = jnp.max(quotes.weights * jnp.abs(moved - quotes.vols), axis=2)
        far = jnp.any(moves > data.outlier / 2, axis=1)
        rough_steps = far * (min(most_steps, _ROUGH_STEPS) if optimizer is None else most_steps)
        search = functools.partial(_two_passes, most_steps=most_steps, optimizer=optimizer)
        found, converged = searches_by_row(search, data, relaxation, found, rough_steps)
    found = sparse_map(_with_derivative, (found, data)).reshape(-1, objective.PARAMETERS)[slots]
    tickers = jnp.asarray(slots) // jnp.shape(rows)[1]
    return found, objective.marginal(found).log_slopes, converged[tickers]


def _two_passes(
    data: SurfaceData,
    relaxation: tuple[Array, Array],
    start: Array,
    rough_steps: Array,
    most_steps: int,
    optimizer: Any,
) -> tuple[Array, Array]:
    """A rough search and then an exact one, in a loop so that the search is compiled once."""

    def search(point: Array, terms: list[Array]) -> tuple[Any, Any]:
        stiffness, outlier, steps = terms
        terms_in_force = data._replace(stiffness=stiffness, outlier=outlier)
        found = _optimum(terms_in_force, point, steps, optimizer)
        return found.parameters, found.converged

    pairs = zip((*relaxation, rough_steps), (data.stiffness, data.outlier, most_steps), strict=True)
    found, converged = jax.lax.scan(search, start, [jnp.array(pair) for pair in pairs])
    return found, converged[1]


def _with_derivative(row: tuple[Array, SurfaceData]) -> Array:
    return at_optimum(objective.residuals, *row, _CURVATURE)


refit_surfaces = program(_refitted, static_argnames=("optimizer", "most_steps"))
