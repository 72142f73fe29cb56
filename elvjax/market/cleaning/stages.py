"""The cleaning stages in their order, run once for each currency and once for its outsiders."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from elvjax.errors import InputError, listing
from elvjax.market.cleaning.assemble import build_market
from elvjax.market.cleaning.book import Progress
from elvjax.market.cleaning.currencies import by_currency, merged
from elvjax.market.cleaning.forwards import imply_forwards
from elvjax.market.cleaning.screening import screen
from elvjax.market.cleaning.usable import usable_quotes
from elvjax.market.cleaning.vols import european_vols
from elvjax.market.curve import RateCurve
from elvjax.market.dividends import Dividends
from elvjax.market.market import Market
from elvjax.market.outsiders import spared
from elvjax.market.price_checks import checked_prices
from elvjax.market.quanto import QuantoTerms
from elvjax.market.snapshot import Snapshot


@dataclass(frozen=True, kw_only=True)
class Cleaning:
    """What the user told of a market. `curve` is that of the currency paid, if it was given."""

    curve: RateCurve | None
    dividends: Mapping[str, Dividends]
    quanto: Mapping[str, QuantoTerms]
    exercise: str | None
    price_unit: str | None
    proxy_missing: bool
    keep_spots: bool
    progress: Progress

    def market(self, named: Snapshot, outside: Snapshot | None, faults: dict[str, str]) -> Market:
        """The market of the tickers that the weights name, and of the usable ones outside them.

        The others go into `faults`.
        """
        universe, curve = named.universe, self.curve
        groups = by_currency(universe.spots, self.quanto)
        parts = [self._part(named, curve, False, groups.pop(None))] if None in groups else []
        if (curve := parts[0].curve if parts else curve) is None:
            raise InputError(
                f"There is no rate for the currency paid, as {listing(universe.spots, 4)} are in "
                "others. Give --rate, such as --rate 0.04."
            )
        for rate, tickers in groups.items():
            parts.append(self._part(named, _curve(rate, curve), False, tickers))
        others = list(outside.universe.spots) if outside else []
        for rate, tickers in by_currency(others, self.quanto).items():
            work = functools.partial(self._part, outside or named, _curve(rate, curve), True)
            parts += spared(work, tickers, faults)
        market = merged(parts, [*universe.members, *others, *universe.indices])
        for name in others:
            if name not in market.spots:
                faults.setdefault(name, "No quote passed the screening: --dropped lists why.")
        return replace(
            market,
            curve=curve,
            quanto={name: self.quanto[name] for name in market.spots if name in self.quanto},
            outsiders=tuple(name for name in others if name in market.spots),
        )

    def _part(
        self, whole: Snapshot, curve: RateCurve | None, is_optional: bool, tickers: Sequence[str]
    ) -> Market:
        """The market of some tickers in one currency. Optional ones may lack usable quotes."""
        chain = whole.chain.of(tickers)
        if not len(chain):
            raise InputError(f"There are no quotes for {listing(tickers)}. Add them.")
        universe, valuation = whole.universe.of(tickers), whole.valuation
        discount = (curve or RateCurve.flat(0)).discount
        chain = checked_prices(chain, universe.spots, valuation, self.price_unit, discount)
        kept = universe.spots if self.keep_spots else whole.told_spots
        cash = {name: paid for name, paid in self.dividends.items() if name in universe.spots}
        usable = usable_quotes(chain, valuation, universe, curve, cash, self.exercise, kept)
        forwards = imply_forwards(usable, self.progress)
        vols = european_vols(usable, forwards, self.progress)
        smiles = screen(usable, forwards, vols, self.progress)
        return build_market(usable, forwards, smiles, self.proxy_missing, is_optional)


def _curve(rate: float | None, paid: RateCurve) -> RateCurve:
    return paid if rate is None else RateCurve.flat(rate)
