"""The calibrated model."""

import datetime
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.errors import InputError, unknown
from elvjax.kernels.copula import KernelTerm
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.curve import RateCurve
from elvjax.market.dividends import dividend_table
from elvjax.market.expiry import DayCount
from elvjax.market.forward_curve import ForwardCurve
from elvjax.market.quanto import Quanto
from elvjax.model.basket_model import BasketModel
from elvjax.model.dates import Dates, ExYears
from elvjax.model.layout import Held, Layout, OfMembers, held_tickers, lay_out
from elvjax.model.selection import Selection, select
from elvjax.model.source import Calibration, Finding, Origin, Verdict
from elvjax.programs.module import Module
from elvjax.programs.precision import require_float64
from elvjax.programs.tracing import array_library, float_array, is_eager, is_traced, known_value

Shares = Mapping[str, Any] | str


class _WithMemory:
    """A slot in which a model keeps what was worked out from it, such as its last basket's rows.

    A slot is no part of the pytree, and is left out of copies and pickles.
    """

    __slots__ = ("_memory",)

    @property
    def memory(self) -> dict[str, Any]:
        if not hasattr(self, "_memory"):
            object.__setattr__(self, "_memory", {})
        return self._memory  # pyright: ignore[reportAttributeAccessIssue]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


class Model(_WithMemory, Module):
    """Marginals for every member, a kernel for every expiry, and what they were fitted to.

    A pytree whose leaves are all floats, so `jax.grad` of a price is a Model of sensitivities.
    Arrays by ticker follow `tickers`: the members, then the indices. `index_weights` are shares of
    value. The correlation pattern is `kernels.pattern`. A calibration pads the kernels, as it does
    the marginals, by repeating the last expiry. A model that `trainable` built has no `source`, as
    its kernels are no optimum, but an `origin`.

    `forwards` puts the forwards' fields together. `yields` are the continuous yields that, with
    the cash `dividends` on each ticker's `ex_years`, give the forwards at `expiries`. After the
    last expiry the yield is `tail_yields`, or the last of `yields` if that is None. `day_count`
    puts together the valuation `date`, its time of day, and the quotes' times of expiry. The
    `foreign` tickers trade in another currency than the one paid, which `quanto` describes.

    `index_surface` has the indices' own smiles, for a basket that holds one as a single leg. The
    `outsiders` are the members that have quotes but were in no weights file. Nothing is known of
    how the `uncorrelated` among them move with other tickers.
    """

    members: tuple[str, ...] = eqx.field(static=True)
    indices: tuple[str, ...] = eqx.field(static=True)
    index_members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    dates: Dates
    spots: Float[Array, " ticker"]
    expiries: Float[Array, "ticker expiry"]
    yields: Float[Array, "ticker expiry"]
    index_weights: Float[Array, "index member"]
    curve: RateCurve
    surface: MarginalSurface
    kernels: KernelTerm
    source: Calibration | None
    tail_yields: Float[Array, " ticker"] | None = None
    dividends: Float[Array, "ticker dividend"] | None = None
    origin: Origin | None = eqx.field(static=True, default=None)
    quanto: Quanto | None = None
    foreign: tuple[str, ...] = eqx.field(static=True, default=())
    index_surface: MarginalSurface | None = None
    outsiders: tuple[str, ...] = eqx.field(static=True, default=())
    uncorrelated: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def tickers(self) -> tuple[str, ...]:
        return self.members + self.indices

    @property
    def surfaces(self) -> MarginalSurface:
        """The members' smiles, followed by the indices' own if the model has those."""
        if self.index_surface is None:
            return self.surface
        both = self.surface, self.index_surface
        return jax.tree.map(lambda *rows: array_library(rows).concatenate(rows), *both)

    @property
    def all_findings(self) -> tuple[Finding, ...] | None:
        """The `findings`, and those on the outsiders, which touch only the prices on them."""
        return self.source and self.source.guarded.peek().findings

    @property
    def findings(self) -> tuple[Finding, ...] | None:
        """The faults of the fit that made this model, the gravest first; None if none judged it."""
        found, outsiders = self.all_findings, set(self.outsiders)
        return found and tuple(f for f in found if outsiders.isdisjoint(f.message.tickers or ()))

    @property
    def verdict(self) -> Verdict | None:
        """That fit's verdict: "good" without `findings`, and else that of the gravest."""
        found = self.findings
        return None if found is None else found[0].verdict if found else "good"

    @property
    def day_count(self) -> DayCount:
        return self.dates.day_count.value

    @property
    def date(self) -> datetime.date | None:
        return self.day_count.date

    @property
    def ex_years(self) -> ExYears:
        return self.dates.ex_years.value

    @property
    def forwards(self) -> ForwardCurve:
        """Every ticker's forward curve."""
        tails = self.yields[:, -1] if self.tail_yields is None else self.tail_yields
        if self.dividends is None:
            ex_years = dividends = np.zeros((len(self.spots), 0))
        else:
            dividends = self.dividends
            ex_years = dividend_table(self.ex_years, dividends.shape[1])
        carry = (self.expiries, self.yields, tails, ex_years, dividends)
        return ForwardCurve(self.spots, self.curve, *carry, quanto=self.quanto)

    def ex_dates(self, shares: Shares, years: float = math.inf) -> Float[np.ndarray, " date"]:
        """The distinct times, up to `years`, at which a ticker of the basket goes ex-dividend."""
        layout = _layout(self, shares)
        rows = layout.rows[np.ravel(layout.shares) != 0] if self.dividends is not None else ()
        dates = np.unique(np.array([date for row in rows for date in self.ex_years[row]], float))
        return dates[dates <= years + 1e-9]

    def __repr__(self) -> str:
        kernel = type(self.kernels.kernels).__name__
        return f"Model({len(self.members)} members, indices {list(self.indices)}, {kernel} kernel)"

    @property
    def kernel_expiries(self) -> int:
        """How many of the kernels' rows are not padding."""
        if self.source is None:
            return self.origin.expiries if self.origin else len(self.kernels.years)
        return len(self.source.record.kernels_converged)

    def kept(self, name: str, work: Callable[[], Any]) -> Any:
        """Return `work()`, which is done once for the model unless under a trace."""
        if name not in self.memory and not is_eager(self):
            return work()
        return self.memory.get(name) or self.memory.setdefault(name, work())

    def holdings(self, shares: Shares) -> tuple[str | None, ...]:
        """The ticker of each entry of `basket(shares).spots`; None where nothing is held."""
        layout = _layout(self, shares)
        tickers = self.tickers
        return tuple(
            tickers[row] if held else None
            for row, held in zip(layout.rows.tolist(), np.ravel(layout.shares), strict=True)
        )

    def leg_rows(self, shares: Shares) -> Int[np.ndarray, " leg"]:
        """The place in `tickers` of each leg of `basket(shares)`."""
        layout = _layout(self, shares)
        return layout.rows[: len(layout.real)]

    def basket(self, shares: Shares, years: Float[ArrayLike, ""] = 1.0) -> BasketModel:
        """The model of one basket, with the pricer that its options need at `years`."""
        return self.selection(shares).basket(years)

    def selection(self, shares: Shares) -> Selection:
        """The rows of the model that a basket holds."""
        require_float64()
        layout = _layout(self, shares)
        if not isinstance(shares, str) and not _are_plain(shares):
            # Stand-ins found this layout, so it may be the very one of an earlier, untraced basket.
            counts = [shares[ticker] if ticker else 0.0 for ticker in self.holdings(shares)]
            layout = layout._replace(shares=float_array(counts))
        selection = self.memory.get("selection")
        if selection is None or selection.layout is not layout:
            surface = self.surfaces if layout.index_legs else self.surface
            arrays = (self.forwards, self.index_weights, surface)
            selection = select(arrays, self.kernels, layout, self.ex_dates(shares))
            if not is_traced(selection):
                self.memory["selection"] = selection
        return selection


def require_model(model: Any) -> None:
    require_float64()
    if not isinstance(model, Model):
        raise InputError(f"Give a Model first, not a {type(model).__name__}. A fit's is fit.model.")


def _layout(model: Model, shares: Shares) -> Layout:
    """The padded layout of a basket given as one ticker or as shares by ticker."""
    if not (isinstance(shares, str) or hasattr(shares, "items")):
        raise InputError(
            f"A model's basket is one ticker or a mapping, not a {type(shares).__name__}. "
            f"Give shares by ticker, such as {{{model.tickers[0]!r}: 1}}."
        )
    shares = {shares: 1.0} if isinstance(shares, str) else shares
    plain = (shares.like or shares) if isinstance(shares, Held) else shares
    if _are_plain(shares):
        plain = shares
    pairs = tuple(plain.items()) if _are_plain(plain) else _stand_ins(plain)
    as_legs = isinstance(shares, Held) and shares.as_legs
    if model.foreign and not isinstance(shares, OfMembers):
        # A foreign index drifts by its own vol and its own correlation with the exchange rate.
        as_legs |= any(n and name in model.indices and name in model.foreign for name, n in pairs)
    layout = _checked_layout(model.tickers, model.index_members, model.foreign, pairs, as_legs)
    if layout.index_legs and model.index_surface is None:
        raise InputError(
            f"This trade needs the smile of {model.tickers[layout.rows[layout.index_legs[0]]]} "
            "itself, which the model does not hold, as those of earlier versions do not. "
            "Calibrate again."
        )
    return layout


def _are_plain(shares: Mapping[str, Any]) -> bool:
    """Whether all the shares are Python numbers, which can be hashed and are never traced."""
    return all(issubclass(kind, float | int) for kind in set(map(type, dict(shares).values())))


def _stand_ins(shares: Mapping[str, Any]) -> tuple[tuple[str, float], ...]:
    """Plain numbers that fix the layout of shares that may be traced.

    A traced count is held even at zero, so that it has a derivative. Under `grad` its sign is
    known. Under `jit` or `vmap` it is not, and the basket is laid out as a spread.
    """
    held = {name: known_value(shares[name]) for name in held_tickers(shares)}
    idle = [(name, 0.0) for name, _ in shares.items() if name not in held]
    if any(count is None for count in held.values()):
        return (*((name, (-1.0) ** place) for place, name in enumerate(held)), *idle)
    return (*((name, float(count) or 1.0) for name, count in held.items()), *idle)


@functools.lru_cache(maxsize=256)
def _checked_layout(
    tickers: tuple[str, ...],
    index_members: tuple[tuple[int, ...], ...],
    foreign: tuple[str, ...],
    pairs: tuple[tuple[str, float], ...],
    as_legs: bool,
) -> Layout:
    """The layout of a basket, or an error if it is empty or names a ticker that is unknown."""
    rows = {ticker: row for row, ticker in enumerate(tickers)}
    held = np.zeros(len(tickers))
    for ticker, count in pairs:
        if ticker not in rows:
            raise unknown("ticker", ticker, tickers)
        if not math.isfinite(count):
            raise InputError(f"The basket holds {count} shares of {ticker}. Give a finite number.")
        held[rows[ticker]] = count
    if not held.any():
        raise InputError(f"The basket is empty. Give shares by ticker, such as {tickers[0]}=1.")
    layout = lay_out(held, index_members, as_legs)
    return layout._replace(is_quanto=any(tickers[row] in foreign for row in layout.rows))
