"""The engine `quadrature`: a payoff's closed form, on the distribution at its expiry."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.basket.accuracy import VOUCHED, Plan
from elvjax.basket.legs import FEW_LEGS
from elvjax.basket.orthants import BATCHES
from elvjax.engines.engine import ROUGHEST, Contract, Engine
from elvjax.engines.quanto import in_currency_paid
from elvjax.kernels.pattern import own_variances
from elvjax.localvol.knots import rough_variances
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.numerics.sampling import Estimate
from elvjax.products.payoff import Payoff, TerminalLaw
from elvjax.products.underlying import Underlying
from elvjax.products.variance_swap import ContinuousVariance
from elvjax.programs.program import program
from elvjax.programs.tracing import array_library, held_fixed, is_traced

Strikes = Float[ArrayLike, " strike"]
Calls = Bool[ArrayLike, " strike"]

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# The log contract's strikes reach this many rough deviations below the forward, and above it.
_REACH = np.array([[-60.0], [20.0]])

# A worst-of's gamma is within 1% if no leg's lesser factors exceed its own variance so many times.
_SHARPEST = 2.5


class BasketLaw(TerminalLaw):
    """The distribution of a basket's level `years` from now."""

    basket: BasketModel
    years: Float[ArrayLike, ""]

    def forward(self) -> Float[Array, ""]:
        return self.basket.forward(self.years)

    def vanillas(self, strikes: Strikes, call: Calls) -> Float[Array, " strike"]:
        return self.basket.vanillas(self.years, jnp.asarray(strikes), call)

    def digitals(self, strikes: Strikes, call: Calls) -> Float[Array, " strike"]:
        """Return the probability of ending above each strike if `call`, and otherwise below it.

        It is taken from the slope of the undiscounted vanilla price in the strike.
        """
        strikes = jnp.asarray(strikes)
        _, slopes = jax.jvp(lambda k: self.vanillas(k, call), (strikes,), (jnp.ones_like(strikes),))
        return jnp.where(call, -slopes, slopes)

    def log_contract(self) -> Float[Array, ""]:
        """Return E[-2 ln(level / forward)], the total variance that a variance swap replicates.

        It is twice the integral of V(K) / K^2 over the strikes K, where V is the undiscounted
        out-of-the-money option, by Gauss-Legendre quadrature on each side of the forward.

        Source: Demeterfi, Derman, Kamal and Zou (1999), More Than You Ever
        Wanted to Know About Volatility Swaps.
        """
        variance = rough_variances(self.basket, jnp.atleast_1d(self.years))[0]
        deviation, ends = jax.lax.stop_gradient(jnp.sqrt(variance)), np.arcsinh(_REACH)
        bent = ends * (_POINTS + 1) / 2
        logs = jnp.clip(deviation * np.sinh(bent).ravel(), -30.0, 30.0)
        widths = deviation * (np.cosh(bent) * np.abs(ends) * _WEIGHTS / 2).ravel()
        strikes = self.forward() * jnp.exp(logs)
        values = self.basket.time_values(self.years, strikes)
        # Far below the forward, rounding in a put's value would be magnified by 1 / K.
        return 2 * widths @ jnp.where(logs > -20, values / strikes, 0.0)


class ExtremeLaw(BasketLaw):
    """The distribution of the worst or the best of a basket's members.

    Where that takes a Sobol rule, one `batch` of it may be picked in place of their mean.
    """

    underlying: Underlying
    batch: Int[ArrayLike, ""] | None = None

    def forward(self) -> Float[Array, ""]:
        return self.vanillas(np.zeros(1), np.ones(1, bool))[0]

    def vanillas(self, strikes: Strikes, call: Calls) -> Float[Array, " strike"]:
        shares, is_best = self.basket.shares, self.underlying.kind == "best-of"
        scales = jnp.asarray(self.underlying.weights) / jnp.where(shares == 0, 1.0, shares)

        def vanilla(strike: Array, call: Array) -> Array:
            values = self.basket.extreme(self.years, scales, strike, is_best, call)
            return values.mean() if self.batch is None else values[self.batch]

        return jax.vmap(vanilla)(jnp.asarray(strikes), jnp.asarray(call))

    def log_contract(self) -> Float[Array, ""]:
        raise NotImplementedError("A worst-of or a best-of is no martingale.")


def terminal_law(basket: BasketModel, contract: Contract) -> TerminalLaw:
    """Return the distribution at expiry of the contract's basket, worst-of or best-of."""
    years, underlying = contract.payoff.years, contract.underlying
    paid = in_currency_paid(basket, years)
    return ExtremeLaw(paid, years, underlying) if underlying.is_extreme else BasketLaw(paid, years)


class Quadrature(Engine):
    """Integrates the payoff against the distribution at expiry, where it can vouch for that."""

    name: ClassVar[str] = "quadrature"

    def refusal(self, basket: BasketModel, payoff: Payoff, underlying: Underlying) -> str | None:
        if not payoff.defines("closed_form"):
            return "it needs a payment that the distribution at expiry settles"
        if basket.quanto is not None and isinstance(payoff, ContinuousVariance):
            return "the log contract is not a quanto's variance"
        if underlying.has_short_leg:
            return "it takes no short leg in a worst-of or a best-of"
        if underlying.is_extreme and basket.has_matrix and basket.leg_count > FEW_LEGS:
            return "under a full correlation matrix it takes the extreme of at most three names"
        errors = _errors(basket, payoff, underlying)
        if not is_traced(errors) and (errors > VOUCHED).any():
            return "it cannot vouch for the price and gamma of so rough a basket at this strike"
        return None

    def prepare(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        payoff: Payoff,
        underlying: Underlying,
    ) -> Any:
        """Return 1, or NaN for a price that is too rough but was traced, and so not refused."""
        if not is_traced(basket, payoff, underlying):
            return np.ones(())
        error = _errors(basket, payoff, underlying)[0]
        return array_library(error).where(error > ROUGHEST, np.nan, 1.0)

    def value(self, basket: BasketModel, contract: Contract) -> Estimate:
        """Return one unit's present value by the payoff's closed form, with an error of 0."""
        mean = contract.payoff.closed_form(terminal_law(basket, contract)) * contract.setup
        return Estimate(basket.curve.discount(contract.payoff.years) * mean, 0.0)


def _errors(basket: BasketModel, payoff: Payoff, underlying: Underlying) -> Float[Any, " 2"]:
    """The standard errors, as shares, of the values and densities that the payoff reads."""
    if payoff.is_known():
        return np.zeros(2)
    if underlying.is_extreme and basket.leg_count > FEW_LEGS and basket.kernels.pattern is not None:
        return held_fixed(_errors_of_extreme, basket, payoff, underlying)
    if basket.plan.claims_no_error:
        return np.zeros(2)
    strikes = payoff.strikes_read()
    strikes = basket.plan.money if strikes is None else strikes
    return held_fixed(Plan.errors_at, basket.plan, strikes)


@program
def _errors_of_extreme(
    basket: BasketModel, payoff: Payoff, underlying: Underlying
) -> Float[Array, " 2"]:
    """The scatter of the payoff's value over the batches of the factors' rule, and 0 or 1.

    The second is for the gammas. The rule does not resolve them if a leg has much more variance on
    the lesser factors than of its own.
    """
    years = jnp.maximum(payoff.years, 1e-10)

    def value(batch: Array) -> Array:
        return payoff.closed_form(ExtremeLaw(basket, years, underlying, batch))

    values = jax.vmap(value)(jnp.arange(BATCHES))
    level = (
        1.0 if payoff.pays_fractions else jnp.max(basket.spots * jnp.asarray(underlying.weights))
    )
    error = values.std(ddof=1) / np.sqrt(BATCHES) / (jnp.abs(values.mean()) + 1e-4 * level)
    loadings, is_held = basket.kernels.at(years).loadings, jnp.asarray(underlying.weights) != 0
    assert loadings is not None
    loadings *= is_held[None, :, None]
    axes, sizes, _ = jnp.linalg.svd(loadings, full_matrices=False)
    lesser = jnp.sum((axes * sizes[:, None, :])[..., 1:] ** 2, axis=-1)
    return jnp.stack([error, jnp.any(lesser > _SHARPEST * own_variances(loadings))])
