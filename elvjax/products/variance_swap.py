"""A swap of the basket's realised variance for a fixed one."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.errors import InputError
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.paths import SamplePaths
from elvjax.products.payoff import Payoff, TerminalLaw
from elvjax.products.product import Product, contract_terms
from elvjax.products.resolver import TermResolver

# A vol beyond this is a percentage that has lost its sign.
_LARGEST_VOL = 3.0


class RealisedVariance(Payoff):
    """Pays at expiry the sum of squared log returns over `span` years, less `strike` squared.

    The returns run from today through each date where `fixed` is 1.
    """

    pays_fractions: ClassVar[bool] = True
    strike: Float[ArrayLike, ""]
    span: Float[ArrayLike, ""]
    fixed: Float[ArrayLike, " date"] | None = None

    def can_be_negative(self) -> bool:
        return True

    def on_paths(self, paths: SamplePaths) -> Float[Array, " path"]:
        return paths.discounts[-1] * self._payment(self._total_variance(paths))

    def _total_variance(self, paths: SamplePaths) -> Float[Array, " path"]:
        logs = jnp.log(paths.observed / paths.levels[:1])
        return jnp.matmul(jnp.asarray(self.fixed), jnp.diff(logs, axis=0, prepend=0.0) ** 2)

    def _payment(self, total_variance: Array) -> Array:
        return total_variance / self.span - jnp.square(self.strike)


class ContinuousVariance(RealisedVariance):
    """The limit of ever closer fixings, whose mean is that of the log contract."""

    def closed_form(self, law: TerminalLaw) -> Float[Array, ""]:
        return self._payment(law.log_contract())

    def _total_variance(self, paths: SamplePaths) -> Float[Array, " path"]:
        return paths.log_variances().sum(axis=0)


def _vol(key: str, value: Any) -> Any:
    vol = terms.number(key, value, least=0)
    if "%" not in str(value) and terms.is_above(vol, _LARGEST_VOL):
        raise InputError(f'`{key}` is {value}, but it is a vol. Write 20% as 0.2 or "20%".')
    return vol


@contract_terms
class VarianceSwap(Product):
    """Pays `notional` times (realised variance - `strike`^2) at expiry, where `strike` is a vol.

    Realised variance is the sum of the basket's squared log returns, from today through each of
    `fixings`, over the years that they span. `fixings` is a count, a list or "continuous".
    """

    product: ClassVar[str] = "variance-swap"
    strike: terms.Level = term(declared.Term(_vol, "percentage"))
    fixings: terms.Schedule = term(declared.schedule("continuous"), default="continuous")

    def _checked(self) -> dict[str, Any]:
        shares = terms.by_ticker(self.basket).values()
        if any(terms.is_above(-held, 0) for held in shares):
            raise InputError(
                "A `basket` with short legs can reach zero, so it has no log returns. Give "
                "positive shares, and a negative `notional` to sell variance."
            )
        return {}

    def _payoff(self, today: TermResolver) -> Payoff:
        strike = terms.array(self.strike)
        if isinstance(self.fixings, str):
            return ContinuousVariance(today.expiry_alone(), strike, _span("expiry", today.years))
        dates, fixed = today.dates("fixings", self.fixings)
        return RealisedVariance(dates, strike, _span("fixings", (dates * fixed).max()), fixed)


def _span(key: str, years: Any) -> Any:
    """The years over which variance is realised, which must be more than 0."""
    if terms.is_at_most(years, 0):
        raise InputError(f"A variance swap has no returns by today. Give `{key}` a later date.")
    return terms.array(years)
