"""A trade's Greeks by name and ticker."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from elvjax.engines.contract import Resolved
from elvjax.engines.price import Price, as_price
from elvjax.errors import InputError, warn
from elvjax.model.model import Model
from elvjax.printing import Column, Tabular
from elvjax.products import terms
from elvjax.products.product import Product
from elvjax.programs.tracing import concrete_check
from elvjax.risk.quotes import ExpiryRisk, QuoteRisk, price_uncertainty
from elvjax.risk.sensitivities import Arrays, Sensitivities

USUAL = (
    "delta", "gamma", "vega", "theta", "rho", "funding_rho", "fx_vega", "fx_cega", "uncertainty",
    "std_errors",
)  # fmt: skip
ALL = (
    *USUAL, "cross_gamma", "vanna", "cross_vanna", "volga", "fixed_kernel_vega", "quotes", "kernel",
    "sticky_strike_delta", "vega_by_expiry",
)  # fmt: skip
_BY_TICKER = (
    "delta", "sticky_strike_delta", "gamma", "vega", "fixed_kernel_vega", "vanna", "volga",
    "fx_vega", "fx_cega",
)  # fmt: skip

ByTicker = dict[str, Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Greeks(Tabular):
    """A price and its sensitivities. Those that were not asked for are None.

    - `delta`, `gamma`, `cross_gamma[a][b]`: by ticker held, per unit of spot, with the smiles fixed
      in moneyness and the kernel fixed.
    - `sticky_strike_delta`: by ticker held and index, with its quotes' vols fixed at their strikes
      and the model refitted.
    - `vega`: by ticker, the indices too, per vol point added to all of its quotes, with the model
      refitted. `fixed_kernel_vega` refits the smiles alone, and `quotes` has both for each quote.
      A model that was not calibrated has no quotes, and its smiles are shifted in parallel.
    - `vega_by_expiry`: `vega` as a row for each ticker and quoted expiry.
    - `vanna`, `volga`: the change in a ticker's delta and in its vega per vol point on that ticker.
      `cross_vanna[a][b]` is the change in a's delta per vol point on b, a ticker held or an index.
    - `theta`: per calendar day, with the spots fixed and the smiles fixed by time to expiry.
    - `rho`: per 0.01 of rate, with spots and yields fixed and smiles fixed in forward moneyness.
    - `funding_rho`: per 0.01 of `funding_spread`, for a trade that has one.
    - `fx_vega`, `fx_cega`: by foreign ticker, per 0.01 of its `fx_vol` and of its `fx_correlation`.
    - `kernel`: the derivative in each of the kernel's parameters, with a row for each expiry.
    - `uncertainty`: how far the price can move inside the quotes' spreads, if they have any.
    - `std_errors`: each sampled Greek's standard error, as in `std_errors["delta"][a]`.
    """

    price: Price
    delta: ByTicker | Any = None
    gamma: ByTicker | Any = None
    vega: ByTicker | Any = None
    theta: Any = None
    rho: Any = None
    cross_gamma: dict[str, ByTicker] | Any = None
    fixed_kernel_vega: ByTicker | Any = None
    quotes: Any = None
    kernel: Any = None
    vanna: ByTicker | Any = None
    volga: ByTicker | Any = None
    cross_vanna: dict[str, ByTicker] | Any = None
    uncertainty: Any = None
    std_errors: dict[str, Any] | Any = None
    sticky_strike_delta: ByTicker | Any = None
    vega_by_expiry: Any = None
    funding_rho: Any = None
    fx_vega: ByTicker | Any = None
    fx_cega: ByTicker | Any = None

    def caption(self) -> str:
        """The price, theta and rho with any standard errors, and any uncertainty from spreads."""
        figures = {"price": self.price.value, "theta": self.theta, "rho": self.rho}
        figures["funding_rho"] = self.funding_rho
        errors = {"price": self.price.std_error, **self.std_errors} if self.std_errors else {}
        texts = [
            f"{name} {_text(value, 6)}"
            + (f" +- {_text(errors[name], 2)}" if name in errors else "")
            for name, value in figures.items()
            if value is not None
        ]
        factor = self.price.vol_factor
        held = "" if factor is None else f", at a vol factor of {_text(factor, 3)}"
        lines = [f"{', '.join(texts)} ({self.price.method}{held})"]
        if self.uncertainty is not None and np.ndim(self.price.value) == 0:
            lines.append(str(self.uncertainty))
        return "\n".join(filter(None, [*lines, self.price.caption()]))

    def columns(self) -> list[Column]:
        """A row for each ticker, and a column for each Greek by ticker and any standard error."""
        tables: dict[str, Mapping[str, Any]] = {}
        for name in _BY_TICKER:
            if getattr(self, name) is not None:
                tables[name] = getattr(self, name)
            if name in (self.std_errors or ()):
                tables[f"{name}_error"] = self.std_errors[name]
        tables |= {f"gamma {ticker}": row for ticker, row in (self.cross_gamma or {}).items()}
        tables |= {f"vanna {ticker}": row for ticker, row in (self.cross_vanna or {}).items()}
        tickers = list(dict.fromkeys(ticker for table in tables.values() for ticker in table))
        return [Column("ticker", tickers)] + [
            Column(name, [table.get(t) for t in tickers], ".2g" if "_error" in name else ".5g")
            for name, table in tables.items()
        ]


def chosen_greeks(which: str | Iterable[str]) -> frozenset[str]:
    """The fields of `Greeks` that a user's list of names, or "all", asks for."""
    names = [name.replace("_", "-") for name in (*ALL, "all")]
    chosen = terms.several("Greek", which, lambda key, name: terms.choice(key, name, names))
    return frozenset(ALL if "all" in chosen else (name.replace("-", "_") for name in chosen))


def contract_greeks(
    model: Model, product: Product, resolved: Resolved, wanted: frozenset[str]
) -> Greeks:
    """The `wanted` Greeks of a product that has been `resolved`."""
    basket, contract, shares, state = resolved
    if product.funding_spread is None:
        wanted -= {"funding_rho"}
    if model.source is None:
        wanted -= {"quotes", "uncertainty", "vega_by_expiry"}
        if model.indices and "vega" in wanted:
            warn(
                "This model's kernels were given, not fitted, so `vega` holds them: it shifts each "
                "member's smiles in parallel, and the index has none. For the vega of a refit, "
                "calibrate with your own `kernel` or `objective`."
            )
    trade = Sensitivities(model, shares, basket, contract, wanted)
    found, errors = trade.with_errors()
    price = as_price(found["price"], contract, state)
    _check_finite({name: found[name] for name in wanted & found.keys()}, contract.method)
    fields = _labelled(trade, found)
    if "uncertainty" in wanted:
        fields["uncertainty"] = price_uncertainty(trade.vols.slices, found["vega_by_quote"])
    return Greeks(price, **fields, std_errors=errors and _labelled(trade, errors, is_error=True))


def _labelled(trade: Sensitivities, arrays: Arrays, is_error: bool = False) -> dict[str, Any]:
    """The wanted arrays as dicts by ticker, or by two tickers."""

    def label(values: Any, axes: tuple[tuple[str, ...], ...]) -> Any:
        if not axes:
            return values
        return {ticker: label(row, axes[1:]) for ticker, row in zip(axes[0], values, strict=True)}

    held, moved = trade.held, trade.vol_tickers
    axes = dict.fromkeys(("delta", "gamma", "vanna"), (held,))
    axes |= {"cross_gamma": (held, held), "cross_vanna": (held, moved), "volga": (moved,)}
    axes |= {name: (trade.vols.tickers,) for name in arrays if name.endswith("vega")}
    foreign = tuple(ticker for ticker in held if ticker in trade.model.foreign)
    axes |= {"sticky_strike_delta": (moved,), "fx_vega": (foreign,), "fx_cega": (foreign,)}
    names = [name for name in ALL if name in trade.wanted and name in arrays]
    fields = {name: label(arrays[name], axes.get(name, ())) for name in names}
    if "quotes" in trade.wanted:
        by_quote = arrays["vega_by_quote"], arrays["fixed_kernel_vega_by_quote"]
        fields["quotes"] = QuoteRisk.of(trade.vols.slices, *by_quote)
    if "vega_by_expiry" in trade.wanted and not is_error:
        fields["vega_by_expiry"] = ExpiryRisk.of(trade.vols.slices, arrays["vega_by_quote"])
    return fields


@concrete_check
def _check_finite(found: Arrays, method: str) -> None:
    for name, values in found.items():
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)):
            raise InputError(
                f"The method {method} gave no finite {name} for this trade. Check that its levels "
                "are of a sensible size, or try another method."
            )


def _text(values: Any, digits: int) -> str:
    return np.array2string(np.asarray(values), formatter={"all": lambda x: f"{x:.{digits}g}"})
