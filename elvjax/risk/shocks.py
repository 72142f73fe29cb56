"""A basket's model after a shock to spots, vols, correlation and rate.

A shock of 0 changes no number, and every shock leaves a valid model: marginals keep their forwards
and have no butterfly arbitrage, and a correlation matrix stays one.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.errors import listing, warn
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.kernels.index_legs import score_variances
from elvjax.kernels.kernel import Kernel, States
from elvjax.marginals.surface import MarginalSurface
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model
from elvjax.model.selection import TYPICAL_YEARS
from elvjax.programs.program import program
from elvjax.risk.vol_ladder import VolLadder

_NOTABLE_MISS = 0.005


@dataclasses.dataclass(frozen=True)
class Shocks:
    """Named scenarios. `spots` are relative changes, and the rest are added, all as decimals."""

    names: tuple[str, ...]
    spots: Float[np.ndarray, "scenario member"]
    vols: Float[np.ndarray, "scenario member"]
    correlation: Float[np.ndarray, " scenario"]
    rate: Float[np.ndarray, " scenario"]

    def rows(self, legs: Int[np.ndarray, " leg"]) -> Float[np.ndarray, "scenario shock"]:
        """Each scenario as it affects a basket of the tickers `legs`.

        A row holds their spot shocks, their vol shocks, and the shocks to correlation and rate.
        Equal rows are the same shock to that basket.
        """
        correlation = self.correlation * (len(legs) > 1)
        parts = [self.spots[:, legs], self.vols[:, legs], correlation, self.rate]
        # Adding 0 turns -0 into 0, so that equal shocks have equal bytes.
        return np.column_stack(parts) + 0.0


class Shock(NamedTuple):
    """One shock to a basket, or several along a leading axis.

    `scales` multiply the marginals' slopes. At each of the kernel's expiries every correlation goes
    the share `down` of the way to `lowest`, and the share `up` of the way to 1.
    """

    moves: Float[ArrayLike, "*n leg"]
    scales: Float[ArrayLike, "*n leg expiry slope"]
    down: Float[ArrayLike, "*n kernel"]
    up: Float[ArrayLike, "*n kernel"]
    lowest: Float[ArrayLike, "*n"]
    rate: Float[ArrayLike, "*n"]


class ShockBuilder:
    """Turns the shocks that a user states into changes of one model's arrays."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._ladder = VolLadder(model.surfaces)
        is_matrix = isinstance(model.kernels.kernels, MatrixGaussian) and len(model.members) > 1
        self._lowest = -1 / (len(model.members) - 1) if is_matrix else 0.0

    def with_indices(self, shocks: Shocks) -> Shocks:
        """The shocks with a column for each index too, which serves where it is one leg.

        Its spot moves by its members' weighted move. Its vols shift as those of a sum of its
        members do, at the one correlation between all pairs that gives its own vol today.
        """
        if self._model.index_surface is None:
            return shocks
        weights = np.asarray(self._model.index_weights)
        vols, own = np.split(np.asarray(_typical_vols(self._model.surfaces)), [weights.shape[1]])
        # The first row is today's market, so that no shock gives a shift of exactly 0.
        moved = np.maximum(vols + np.pad(shocks.vols, ((1, 0), (0, 0))), 0.0)
        risks = [moved * row for row in weights]
        apart = np.column_stack([np.sum(part**2, axis=1) for part in risks])
        pairs = np.column_stack([part.sum(axis=1) ** 2 for part in risks]) - apart
        today = np.clip((own**2 - apart[0]) / np.maximum(pairs[0], 1e-12), 0, 1)
        correlations = np.clip(today + np.pad(shocks.correlation, (1, 0))[:, None], 0, 1)
        levels = np.sqrt(apart + correlations * pairs)
        return dataclasses.replace(
            shocks,
            spots=np.hstack([shocks.spots, shocks.spots @ weights.T]),
            vols=np.hstack([shocks.vols, levels[1:] - levels[0]]),
        )

    def build(self, rows: Float[np.ndarray, "n shock"], legs: Int[np.ndarray, " leg"]) -> Shock:
        """The `Shock`s for some of `Shocks.rows`, stacked along a leading axis."""
        moves, vols, correlation, rate = np.split(rows, [len(legs), -2, -1], axis=1)
        room = self._room if correlation.any() else np.ones((2, len(self._model.kernels.years)))
        down, up = np.clip(-correlation / room[0], 0, 1), np.clip(correlation / room[1], 0, 1)
        scales = self._ladder.scales(legs, vols)
        return Shock(moves, scales, down, up, np.full(len(rows), self._lowest), rate[:, 0])

    def warn_of_limits(self, shocks: Shocks, held: Bool[np.ndarray, " ticker"]) -> None:
        """Warn of scenarios whose vol or correlation shock the tickers `held` cannot meet."""
        names, misses = np.array(shocks.names), np.zeros(shocks.vols.shape)
        for row, member in np.argwhere(shocks.vols * held).tolist():
            misses[row, member] = self._ladder.miss(member, shocks.vols.item(row, member))
        if (missed := ~(misses < _NOTABLE_MISS)).any():
            tickers = np.array(self._model.tickers)[np.flatnonzero(missed.any(axis=0))]
            warn(
                f"In the scenarios {listing(names[missed.any(axis=1)])}, the vols of "
                f"{listing(tickers)} cannot move that far at every strike and expiry and stay "
                f"positive and free of arbitrage. They miss by up to {100 * misses.max():.1f} "
                "points."
            )
        if not shocks.correlation.any() or held.sum() < 2:
            return
        fall, rise = self._room.min(axis=1) + 1e-4
        if (beyond := (shocks.correlation < -fall) | (shocks.correlation > rise)).any():
            warn(
                f"In the scenarios {listing(names[beyond])}, the correlation stops at its limit at "
                f"some expiries. At all of them it can fall by {fall:.2f} and rise by {rise:.2f}."
            )

    @functools.cached_property
    def _room(self) -> Float[np.ndarray, "2 kernel"]:
        """How far the average correlation can fall and rise."""
        if self._model.kernels.pattern is not None:
            return np.maximum(np.asarray(_room_in_pattern(self._model.kernels)).T, 1e-300)
        kernels = self._model.kernels.kernels
        if self._lowest and isinstance(kernels, MatrixGaussian):
            pairs = ~np.eye(len(self._model.members), dtype=bool)
            average = np.asarray(kernels.correlation)[:, pairs].mean(axis=1)
            return np.maximum([average - self._lowest, 1 - average], 1e-300)
        return np.maximum(np.asarray(_room_in_states(kernels)).T, 1e-300)


def ready_for_shocks(model: Model) -> Model:
    """The same model, with the factor that a correlation shock adds to a pattern, at no weight.

    A sampled contract fixes its number of normals today, so that factor must be counted then.
    """
    term = model.kernels
    if term.pattern is None:
        return model
    none = jnp.zeros((len(term.years), 2))
    return dataclasses.replace(model, kernels=dataclasses.replace(term, correlation_shocks=none))


def shocked(basket: BasketModel, shock: Shock) -> BasketModel:
    """The basket's model after one shock.

    An index moves with its members, and their weights in it follow their values. Cash dividends
    keep their size.
    """
    moves = jnp.asarray(shock.moves)
    index_moves = basket.index_weights @ moves
    return eqx.tree_at(
        lambda b: (
            b.spots, b.index_weights, b.surface.marginals.log_slopes, b.kernels, b.curve.rates,
        ),
        basket,
        (
            basket.spots * (1 + jnp.concatenate([moves, index_moves])),
            basket.index_weights * (1 + moves[None]) / (1 + index_moves[:, None]),
            basket.surface.marginals.log_slopes + jnp.log(shock.scales),
            _recorrelated(basket, shock),
            basket.curve.rates + shock.rate,
        ),
    )  # fmt: skip


class _ShockedKernel(Kernel):
    """A kernel whose every correlation has gone a share of the way down to 0, or up to 1."""

    kernel: Kernel
    down: Float[ArrayLike, "*expiry"]
    up: Float[ArrayLike, "*expiry"]

    def states(self) -> States:
        states = self.kernel.states()
        moved = _pulled(states.correlations, 0.0, self.down, self.up)
        return States(states.probabilities, states.shifts, states.widths, moved)


def _pulled(correlations: Array, lowest: ArrayLike, down: ArrayLike, up: ArrayLike) -> Array:
    return correlations + down * (lowest - correlations) + up * (1 - correlations)


def _recorrelated(basket: BasketModel, shock: Shock) -> KernelTerm:
    """The basket's kernels with their correlations moved by the shock's `down` and `up`."""
    term, down, up = basket.kernels, jnp.asarray(shock.down), jnp.asarray(shock.up)
    if term.pattern is not None:
        return dataclasses.replace(term, correlation_shocks=jnp.stack([down, up], axis=1))
    if not isinstance(term.kernels, MatrixGaussian):
        return dataclasses.replace(term, kernels=_ShockedKernel(term.kernels, down, up))
    # Legs that only pad the matrix stay independent.
    held = basket.amounts(0.0) != 0
    pairs = held[:, None] & held[None] & ~np.eye(len(held), dtype=bool)
    matrices = jnp.asarray(term.kernels.correlation)
    moved = _pulled(matrices, shock.lowest, down[:, None, None], up[:, None, None])
    return dataclasses.replace(term, kernels=MatrixGaussian(jnp.where(pairs, moved, matrices)))


@program
@jax.vmap
def _room_in_states(kernel: Kernel) -> Float[Array, " 2"]:
    """How far the correlation of two names' normal scores can fall, and how far it can rise.

    A state's correlation counts in it by the state's probability times the score's variance there.
    """
    states = kernel.states()
    return jnp.stack([states.correlations, 1 - states.correlations]) @ score_variances(states)


@program
def _typical_vols(surfaces: MarginalSurface) -> Float[Array, " ticker"]:
    return surfaces.at(TYPICAL_YEARS).width() / np.sqrt(TYPICAL_YEARS)


@program
def _room_in_pattern(term: KernelTerm) -> Float[Array, "kernel 2"]:
    """As `_room_in_states`, for the mean over all pairs of members, whose correlations differ."""

    def room(years: Array) -> Array:
        copula = term.at(years)
        assert copula.loadings is not None
        names = copula.loadings.shape[1]
        pairs = jnp.sum(copula.loadings.sum(axis=1) ** 2, 1) - jnp.sum(copula.loadings**2, (1, 2))
        mean = pairs / (names * (names - 1))
        return jnp.stack([mean, 1 - mean]) @ copula.score_variances()

    return jax.vmap(room)(jnp.asarray(term.years))
