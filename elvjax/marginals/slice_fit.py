"""Smiles fitted one expiry at a time, as SABR's are."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.marginals import sabr
from elvjax.marginals.marginal import Marginal
from elvjax.market.market import Slice
from elvjax.market.weighting import QuoteRows, quote_rows
from elvjax.numerics.least_squares import Optimum, at_optimum, least_squares, searches_by_row
from elvjax.numerics.sparse_map import sparse_map
from elvjax.programs.padding import pad_with_last, padded_size
from elvjax.programs.program import program

# Each is a module with `start`, `misfit`, `penalty` and `marginal`, all of one slice.
BY_SLICE: dict[str, ModuleType] = {"sabr": sabr}

# Slices in one chunk step together, and wait for the slowest among them.
_CHUNK = 16
# Larger markets take several calls, so that neither memory nor compilation grows with them.
_MOST_SLICES = 512
_WIDE = 256


class FittedSmile(NamedTuple):
    """One slice's fit. `vols` are at its quotes, and `losses` has the loss at each step."""

    parameters: Float[np.ndarray, " parameter"]
    log_slopes: Float[np.ndarray, " slope"]
    vols: Float[np.ndarray, " quote"]
    scatter: float
    converged: bool
    losses: Float[np.ndarray, " step"]


def history_size(most_steps: int) -> int:
    """Room for the loss at every step, in few enough sizes that programs are shared."""
    return padded_size(most_steps, 128)


def quote_places(
    slices: Sequence[Slice], rows: Int[np.ndarray, " slice"], width: int
) -> Int[np.ndarray, " padded"]:
    """Each quote's place in a flattened table of this width, in which slices have these `rows`.

    The result is padded with places beyond any table.
    """
    places = np.concatenate(
        [row * width + np.arange(len(part.vols)) for row, part in zip(rows, slices, strict=True)]
    )
    return np.append(places, 2**30 + np.arange(padded_size(len(places)) - len(places)))


def placed_vols(
    quotes: QuoteRows, places: Int[ArrayLike, " padded"], vols: Float[ArrayLike, " quote"]
) -> Float[Array, "*slice column"]:
    """The table of the quotes' vols, with these `vols` in the places of those that have weight."""
    table, places = jnp.asarray(quotes.vols), jnp.asarray(places)[: jnp.size(vols)]
    moved = table.ravel().at[places].set(vols, mode="drop", unique_indices=True)
    return jnp.where(quotes.weights > 0, moved.reshape(table.shape), table)


def fit_slices(
    slices: Sequence[Slice],
    smile: str,
    start: Float[np.ndarray, "slice parameter"],
    optimizer: Any,
    most_steps: int,
) -> list[FittedSmile]:
    """Fit each slice alone, with the weights that its spreads give."""
    history = history_size(most_steps)
    search = functools.partial(
        _search, smile=smile, most_steps=most_steps, optimizer=optimizer, history=history
    )
    return [
        FittedSmile(parameters, slopes, vols, 0.0, bool(converged), losses[:steps])
        for vols, slopes, parameters, converged, steps, losses in _in_batches(search, slices, start)
    ]


def marginal_vols(
    slices: Sequence[Slice], log_slopes: Float[np.ndarray, "slice slope"]
) -> list[Float[np.ndarray, " quote"]]:
    """The vols of a marginal for each slice, at its quoted strikes."""
    return [row for (row,) in _in_batches(_vols, slices, log_slopes)]


def _residuals(model: ModuleType, parameters: Array, quotes: QuoteRows) -> Array:
    k, vols, weights, years = quotes
    misfit = weights * model.misfit(parameters, k, vols, years)
    return jnp.append(misfit, model.penalty(parameters, model.start(*quotes)))


def _optimum(
    smile: str, quotes: QuoteRows, start: Array, most_steps: Any, optimizer: Any, history: int = 0
) -> Optimum:
    residuals = functools.partial(_residuals, BY_SLICE[smile])
    return least_squares(residuals, start, quotes, most_steps, optimizer, history=history)


def _smile_search(
    rows: Any, count: Any, smile: str, most_steps: Any, optimizer: Any, history: int
) -> tuple[Array, ...]:
    model = BY_SLICE[smile]

    def fit(quotes: QuoteRows, earlier: Array) -> tuple[Any, ...]:
        start = jnp.where(jnp.isnan(earlier), model.start(*quotes), earlier)
        found = _optimum(smile, quotes, start, most_steps, optimizer, history)
        marginal = model.marginal(found.parameters, quotes.years)
        vols = marginal.vols(quotes.log_moneyness, quotes.years)
        search = found.converged, found.steps, found.losses
        return vols, marginal.log_slopes, found.parameters, *search

    return _in_chunks(fit, rows, count)


def _fitted_vols(rows: Any, count: Any) -> tuple[Array]:
    def vols(quotes: QuoteRows, log_slopes: Array) -> tuple[Array]:
        return (Marginal(log_slopes).vols(quotes.log_moneyness, quotes.years),)

    return _in_chunks(vols, rows, count)


_search = program(_smile_search, static_argnames=("smile", "optimizer", "history"))
_vols = program(_fitted_vols)


def _in_batches(
    program: Callable[..., Any], slices: Sequence[Slice], extra: np.ndarray
) -> list[tuple[np.ndarray, ...]]:
    """Run `program((quotes, extra), count)` on padded batches; its first result is by quote."""
    counts = np.array([len(part.vols) for part in slices])
    order = np.argsort(-counts, kind="stable")
    results: list[Any] = [None] * len(slices)
    while len(order):
        # One freak smile must not set the width for all.
        width = padded_size(max(int(counts[order[0]]), min(int(counts.max()), _WIDE)), 16)
        size = _MOST_SLICES if width <= _WIDE else _CHUNK
        batch, order = order[:size], order[size:]
        rows = quote_rows([slices[at] for at in batch], np.zeros(len(batch)), width), extra[batch]
        padded = jax.tree.map(functools.partial(pad_with_last, size=size), rows)
        by_quote, *others = jax.device_get(program(padded, len(batch)))
        for row, at in enumerate(batch):
            results[at] = (by_quote[row, : counts[at]], *(other[row] for other in others))
    return results


def _in_chunks(function: Callable[..., Any], rows: Any, count: Any) -> Any:
    """Map over the first `count` rows; the rest are padding, and cost nothing."""
    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, _CHUNK, *leaf.shape[1:]), rows)
    batched = jax.jit(jax.vmap(function))

    def one(inputs: tuple[Array, Any]) -> Any:
        first, chunk = inputs
        nothing = jax.tree.map(jnp.zeros_like, batched.eval_shape(*chunk))
        return jax.lax.cond(first < count, batched, lambda *_: nothing, *chunk)

    firsts = _CHUNK * jnp.arange(len(jax.tree.leaves(chunks)[0]))
    outputs = jax.lax.map(one, (firsts, chunks))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outputs)


def plan_slice_refit(slices: Sequence[Slice]) -> tuple[Any, ...]:
    """The leading arguments of `refit_slices`: padded quotes, and where each one belongs."""
    width = padded_size(max(len(part.vols) for part in slices), 16)
    quotes = quote_rows(slices, np.zeros(len(slices)), width)
    return quotes, quote_places(slices, np.arange(len(slices)), width)


def _refitted(
    quotes: QuoteRows,
    places: Int[ArrayLike, " padded"],
    parameters: Float[ArrayLike, "slice parameter"],
    vols: Float[ArrayLike, " quote"],
    smile: str,
    optimizer: Any,
    most_steps: int,
) -> tuple[Array, Array, Array]:
    model = BY_SLICE[smile]
    quotes = quotes._replace(vols=placed_vols(quotes, places, vols))
    found = jax.lax.stop_gradient(jnp.asarray(parameters))
    converged = jnp.ones(len(found), bool)
    if most_steps:
        search = functools.partial(_optimum, smile, most_steps=most_steps, optimizer=optimizer)
        optima = searches_by_row(search, quotes, found)
        found, converged = optima.parameters, jnp.asarray(optima.converged)

    def with_derivative(row: tuple[Array, QuoteRows]) -> tuple[Array, Array]:
        optimum = at_optimum(functools.partial(_residuals, model), *row)
        return optimum, model.marginal(optimum, row[1].years).log_slopes

    return *sparse_map(with_derivative, (found, quotes)), converged


refit_slices = program(_refitted, static_argnames=("smile", "optimizer", "most_steps"))
