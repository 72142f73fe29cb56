"""A model's view of one basket: arrays only, so that programs compiled for it serve any other."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.basket import quadrature
from elvjax.basket.accuracy import Plan
from elvjax.basket.extremes import extreme_value
from elvjax.basket.legs import SOME_LEGS, Legs
from elvjax.basket.monte_carlo import Draw, member_dimensions, member_sampler
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.gaussian import Gaussian, MatrixGaussian
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.curve import RateCurve
from elvjax.market.forward_curve import ForwardCurve
from elvjax.market.quanto import Quanto
from elvjax.numerics.black import intrinsic_value
from elvjax.programs.module import Module

_NO_DISTRIBUTION: dict[str, Any] = {
    "surface": MarginalSurface(np.zeros((0, 0)), Marginal(np.zeros((0, 0, 0)))),
    "kernels": KernelTerm(np.zeros(0), Gaussian(np.zeros(0))),
    "plan": Plan.of(0),
    "scheme": "cumulants",
}


class BasketModel(Module):
    """One basket of a model.

    Its holdings are its legs followed by the indices that it holds by name; padding has no shares.
    An index is its members at the value weights of the calibration, scaled to its own forward, so
    its risk is to its own spot. Or it is one leg with its own smile, and has no `index_weights`.
    Methods take one positive time, and return undiscounted values.
    The fields that make up `forwards` are described in `ForwardCurve`. `scheme` and `plan` say how
    its options are priced, and `holds_factor` makes their derivatives cheaper.
    """

    shares: Float[Any, " holding"]
    spots: Float[Array, " holding"]
    expiries: Float[Array, "holding expiry"]
    yields: Float[Array, "holding expiry"]
    tail_yields: Float[Array, " holding"]
    ex_years: Float[Array, "holding dividend"]
    dividends: Float[Array, "holding dividend"]
    index_weights: Float[Array, "index leg"]
    curve: RateCurve
    surface: MarginalSurface
    kernels: KernelTerm
    ex_dates: Float[ArrayLike, " ex_date"]
    plan: Plan
    scheme: quadrature.Scheme = eqx.field(static=True)
    two_sided: bool = eqx.field(static=True)
    holds_factor: bool = eqx.field(static=True, default=False)
    quanto: Quanto | None = None

    @property
    def spot(self) -> Float[Array, ""]:
        return self.shares @ self.spots

    @property
    def leg_count(self) -> int:
        """The number of legs, padding included. A basket of one name has no padding."""
        return self.index_weights.shape[1]

    @property
    def has_matrix(self) -> bool:
        """Whether several names are tied by a full correlation matrix."""
        return self.kernels.is_matrix and self.leg_count > 1

    @property
    def forwards(self) -> ForwardCurve:
        """The forward of one share of each holding."""
        fields = dataclasses.fields(ForwardCurve)
        return ForwardCurve(*(getattr(self, field.name) for field in fields))

    def is_light(self) -> bool:
        """Whether its options take well under a millisecond each to price."""
        return self.scheme == "cumulants" and 0 < len(self.surface.years) <= SOME_LEGS

    def without_distribution(self) -> "BasketModel":
        """The holdings and forwards alone, so that one program serves any marginals and kernels."""
        return dataclasses.replace(self, **_NO_DISTRIBUTION)

    def aged(self, elapsed: Float[ArrayLike, ""]) -> "BasketModel":
        """The basket when some years have passed, at the same spots: its ex-dates come nearer."""
        later = self.forwards.aged(elapsed)
        return dataclasses.replace(self, ex_years=later.ex_years, ex_dates=later.ex_dates)

    def growth(
        self, years: Float[ArrayLike, ""], before: Bool[ArrayLike, ""] = False
    ) -> Float[Array, " holding"]:
        """Each holding's forward over its spot; `before` the drop, if the time is an ex-date.

        The time may be 0.
        """
        return self.forwards.growth(years, before)

    def forward(
        self, years: Float[ArrayLike, ""], before: Bool[ArrayLike, ""] = False
    ) -> Float[Array, ""]:
        return self.shares @ self.forwards.at(years, before)

    def amounts(
        self, years: Float[ArrayLike, ""], before: Bool[ArrayLike, ""] = False
    ) -> Float[Array, " leg"]:
        """Each leg's part of the forward."""
        legs = self.leg_count
        growth = self.growth(years, before)
        held = self.shares * self.spots * growth
        grown = self.index_weights * growth[None, :legs]
        return held[:legs] + held[legs:] @ (grown / grown.sum(axis=1, keepdims=True))

    def legs(self, years: Float[ArrayLike, ""]) -> Legs:
        """Each stock's distribution at a date, and its part of the basket's forward."""
        return Legs(self.amounts(years), self.surface.coefficients(years).T)

    def correlation(self, years: Float[ArrayLike, ""]) -> Float[Array, "leg leg"]:
        """The correlations of the legs' normal scores at a date, over all the kernel's states."""
        return self.kernels.at(years).correlation(self.leg_count)

    @property
    def dimensions(self) -> int:
        """How many normals a path of `member_sampler` takes, but for one more with tilts."""
        return member_dimensions(self.leg_count, self.kernels.factors)

    def member_sampler(
        self, years: Float[ArrayLike, ""], tilts: Float[ArrayLike, " leg"] | None = None
    ) -> Callable[[Array], Draw]:
        """A function from normals to each leg's S/F, and weights to multiply payoffs by."""
        kernel = self.kernels.kernel(0)
        root = kernel.root() if isinstance(kernel, MatrixGaussian) else None
        return member_sampler(self.legs(years), self.kernels.at(years), root, tilts)

    def time_values(
        self, years: Float[ArrayLike, ""], strikes: Float[Array, " strike"]
    ) -> Float[Array, " strike"]:
        """Values of puts below the forward, and of calls at and above it."""
        gaps = strikes - self.forward(years)
        if self.leg_count == 1:
            marginal = Marginal(self.surface.at(years).log_slopes[0])
            return _one_name_values(marginal, self.amounts(years)[0], gaps)
        copula = self.kernels.at(years)
        return quadrature.time_values(
            self.legs(years),
            copula,
            gaps,
            self.scheme,
            self.plan.batches,
            self.two_sided,
            self.holds_factor,
        )

    def vanillas(
        self,
        years: Float[ArrayLike, ""],
        strikes: Float[Array, " strike"],
        call: Bool[ArrayLike, "..."],
    ) -> Float[Array, " strike"]:
        """The undiscounted values of calls, or of puts where `call` is false."""
        intrinsic = intrinsic_value(self.forward(years), strikes, call)
        return intrinsic + self.time_values(years, strikes)

    def digitals(
        self,
        years: Float[ArrayLike, ""],
        strikes: Float[Array, " strike"],
        call: Bool[ArrayLike, "..."],
    ) -> Float[Array, " strike"]:
        """The probability of ending above each strike for a call, and below it for a put."""
        values = lambda strikes: self.vanillas(years, strikes, call)  # noqa: E731
        _, slopes = jax.jvp(values, (strikes,), (jnp.ones_like(strikes),))
        return jnp.where(call, -slopes, slopes)

    def extreme(
        self,
        years: Float[ArrayLike, ""],
        scales: Float[Array, " leg"],
        strike: Float[Array, ""],
        best: Bool[ArrayLike, ""],
        call: Bool[ArrayLike, ""],
    ) -> Float[Array, " batch"]:
        """An option on the largest or the smallest of the legs times `scales`, by each batch."""
        legs = Legs(self.amounts(years) * scales, self.surface.coefficients(years).T)
        return extreme_value(legs, self.kernels.at(years), strike, best, call)


def _one_name_values(
    marginal: Marginal, amount: Float[Array, ""], gaps: Float[Array, " strike"]
) -> Float[Array, " strike"]:
    """Out-of-the-money values on one stock, long or short, at `gaps` above the forward."""
    ratio = 1 + gaps / amount
    k = jnp.log(jnp.maximum(ratio, 1e-100))
    # At the money a short position's call is the stock's put.
    k -= jnp.where((k == 0) & (amount < 0), 1e-300, 0.0)
    return jnp.abs(amount) * marginal.time_values(k)
