"""Selecting one basket's rows from a model's arrays."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.basket.accuracy import Plan
from elvjax.basket.legs import SOME_LEGS
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.kernels.index_legs import IndexLegPattern, correlations_of
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.forward_curve import ForwardCurve, padded_ex_dates
from elvjax.market.quanto import Quanto
from elvjax.model.basket_model import BasketModel
from elvjax.model.layout import Layout
from elvjax.model.planning import planned, planned_for_local_vol
from elvjax.programs.program import light_program
from elvjax.programs.tracing import at_once, held_fixed, is_traced, known_value

_MOST_VIEWS = 256
_WIDEST_SAMPLED_PLAINLY = 1.0
_LEAST_RISK = 0.1
# Members weigh in an index by their vols to this date, which one day of earnings does not dominate.
TYPICAL_YEARS = 0.5


class AtExpiry(NamedTuple):
    """A basket's holdings at one date, with no derivative.

    `prices` are one share's spot and then its forward. Each leg has its part of the basket's
    forward in `amounts`, and its vol times root time in `widths`. `has_valid_kernels` is false if
    an optimiser or a trace has moved a kernel's parameters out of their range.
    """

    shares: Float[Any, " holding"]
    prices: Float[Any, "2 holding"]
    amounts: Float[Any, " leg"]
    widths: Float[Any, " leg"]
    discount: Float[Any, ""]
    has_valid_kernels: Bool[Any, ""]

    def main_widths(self) -> Float[Any, " leg"]:
        """The widths of the legs that have at least a tenth of the largest risk, and else 0."""
        risks = abs(self.amounts) * self.widths
        return self.widths * (risks >= _LEAST_RISK * risks.max())

    def tilts(self) -> Float[np.ndarray, " leg"] | None:
        """The widths of the legs whose tails plain sampling would miss, or None if there are none.

        Traced legs cannot be told apart, and are sampled plainly.
        """
        if is_traced(self):
            return None
        tilts = self.widths * (self.widths > _WIDEST_SAMPLED_PLAINLY) * (self.amounts != 0)
        return tilts if tilts.any() else None


class Selection(NamedTuple):
    """One basket's part of a model, before a date decides which pricer it needs.

    `parts` are the leading fields of a `BasketModel`, and `ex_dates` are the holdings'. `views`
    keeps what was worked out for each date, since choosing a pricer costs more than a price.
    """

    layout: Layout
    parts: tuple[Any, ...]
    quanto: Quanto | None
    ex_dates: Float[np.ndarray, " date"]
    views: dict[tuple[Any, ...], Any]

    def unplanned(self, years: Float[ArrayLike, ""]) -> BasketModel:
        """The `BasketModel` for use out to `years`, with a fair pricer that was not tested."""
        horizon, legs = known_value(years), len(self.layout.real)
        due = self.ex_dates if horizon is None else self.ex_dates[self.ex_dates <= horizon + 1e-9]
        if (key := ("unplanned", len(due))) not in self.views:
            is_exact = 1 < legs <= SOME_LEGS
            pricer = Plan.of(int(is_exact)), "preintegration" if is_exact else "cumulants"
            fields: Any = (*self.parts, padded_ex_dates(due), *pricer, self.layout.two_sided)
            self.views[key] = BasketModel(*fields, quanto=self.quanto)
        return self.views[key]

    def basket(self, years: Float[ArrayLike, ""]) -> BasketModel:
        """The `BasketModel` with the quick pricer if that is safe at `years`, or else the exact."""
        return self.kept("plan", years, lambda at: planned(self.unplanned(at), at))

    def for_local_vol(self, years: Float[ArrayLike, ""]) -> BasketModel:
        """As `basket`, with the quick pricer wherever it is good enough for a local vol."""
        return self.kept(
            "local vol", years, lambda at: planned_for_local_vol(self.unplanned(at), at)
        )

    def at_expiry(self, years: Float[ArrayLike, ""]) -> AtExpiry:
        return self.kept(
            "holdings", years, lambda at: held_fixed(_holdings_at_expiry, self.unplanned(at), at)
        )

    def kept(self, name: Hashable, years: Float[ArrayLike, ""], work: Callable[[Any], Any]) -> Any:
        """`work(years)`, from `views` if it was done before for this `name` and date."""
        horizon = known_value(years)
        if horizon is None:
            return work(years)
        if (key := (name, float(horizon))) not in self.views:
            found = work(np.float64(horizon))
            if len(self.views) >= _MOST_VIEWS or is_traced(found):
                return found
            self.views[key] = found
        return self.views[key]


@light_program
def _holdings_at_expiry(basket: BasketModel, years: Float[ArrayLike, ""]) -> AtExpiry:
    prices = jnp.stack([basket.spots, basket.forwards.at(years)])
    smiles = basket.surface.at(jnp.maximum(years, 1e-10))
    # A flat smile's median is exp(-width^2 / 2), which also tells of mass that is piled near 0.
    widths = jnp.maximum(smiles.width(), jnp.sqrt(jnp.maximum(-2 * smiles.quantile(0.0), 0.0)))
    rest = basket.amounts(years), widths, basket.curve.discount(years), basket.kernels.is_valid()
    return AtExpiry(jnp.asarray(basket.shares), prices, *rest)


def select(
    arrays: tuple[Any, ...], kernels: KernelTerm, layout: Layout, ex_dates: np.ndarray
) -> Selection:
    """Take a basket's rows from a model's forwards, index weights, surface and kernels."""
    index_legs = np.array(layout.index_legs, int)
    inputs = (arrays, kernels, layout.rows, layout.shares, layout.real, index_legs)
    with at_once(inputs):
        *held, surface, narrowed, quanto = _basket_rows(*inputs)
    parts = (*held, arrays[0].curve, surface, narrowed or kernels)
    return Selection(layout, parts, quanto if layout.is_quanto else None, ex_dates, {})


@light_program
def _basket_rows(
    arrays: tuple[ForwardCurve, Array, MarginalSurface],
    kernels: KernelTerm,
    rows: Int[Array, " holding"],
    shares: Float[Array, " holding"],
    real: Bool[Array, " leg"],
    index_legs: Int[Array, " index_leg"],
) -> tuple:
    """The arithmetic of `select`: the basket's arrays, and its kernels if they differ by name."""
    forwards, index_weights, surfaces = arrays
    held = forwards.rows(rows)
    count = len(real)
    legs, indices = rows[:count], rows[count:] - index_weights.shape[1]
    surface = jax.tree.map(lambda leaf: leaf[legs], surfaces)
    weights = jnp.zeros((0, count))
    if len(indices):
        weights = index_weights[indices[:, None], legs[None, :]] * real[None, :]
    narrowed = None
    if len(index_legs):
        risks = leg_risks(index_weights, surfaces, legs, real)
        narrowed = of_index_legs(kernels, risks, index_legs)
    elif isinstance(kernels.kernels, MatrixGaussian):
        matrices = kernels.kernels.correlation[:, legs[:, None], legs[None, :]]
        matrices = jnp.where(jnp.outer(real, real)[None], matrices, jnp.eye(count)[None])
        narrowed = KernelTerm(kernels.years, MatrixGaussian(matrices))
    elif kernels.pattern is not None:
        narrowed = dataclasses.replace(kernels, pattern=kernels.pattern.of_names(legs))
    carry = (held.expiries, held.yields, held.tail_yields, held.ex_years, held.dividends)
    return shares, held.spots, *carry, weights, surface, narrowed, held.quanto


def leg_risks(
    index_weights: Float[Any, "index member"],
    surfaces: MarginalSurface,
    legs: Int[Any, " leg"],
    real: Bool[Any, " leg"],
) -> Float[Array, "leg member"]:
    """Each member's part in each leg: in an index, its weight times its vol, with no derivative."""
    members, legs = index_weights.shape[1], jnp.asarray(legs)[:, None]
    index_weights, surfaces = jax.lax.stop_gradient((jnp.asarray(index_weights), surfaces))
    risks = index_weights * surfaces.at(TYPICAL_YEARS).width()[None, :members]
    of_indices = risks[jnp.maximum(legs[:, 0] - members, 0)]
    return jnp.where(legs < members, legs == np.arange(members)[None], of_indices) * real[:, None]


def of_index_legs(
    kernels: KernelTerm, risks: Float[Array, "leg member"], index_legs: Int[Any, " index_leg"]
) -> KernelTerm:
    """The kernels of legs that are made of the members, by these `risks`."""
    if isinstance(kernels.kernels, MatrixGaussian):
        matrices = correlations_of(risks @ kernels.kernels.correlation @ risks.T)
        return KernelTerm(kernels.years, MatrixGaussian(matrices))
    pattern = IndexLegPattern.of(kernels.pattern, risks, index_legs)
    return dataclasses.replace(kernels, pattern=pattern)
