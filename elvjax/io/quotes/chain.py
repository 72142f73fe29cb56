"""A sheet of quotes, in any layout, as a `Chain`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from elvjax.errors import InputError, listing
from elvjax.io.limits import check_limit
from elvjax.io.quotes import titles
from elvjax.io.quotes.contracts import Contracts, read_contracts
from elvjax.io.quotes.expiries import read_schedule
from elvjax.io.quotes.hints import Hints
from elvjax.io.quotes.layouts import QuoteTable
from elvjax.io.tables.columns import LEVEL_FIELDS, PRICE_FIELDS, QUOTES, VOL_FIELDS
from elvjax.io.tables.numbers import is_missing, is_percent, to_text
from elvjax.io.tables.table import Table
from elvjax.io.tables.units import read_deltas, read_vols, read_yields
from elvjax.market.chain import Chain, Scale, Side, factorize, groups, repeated

PLAINEST = (
    "The plainest forms are ticker,expiry,moneyness,vol and ticker,expiry,strike,type,bid,ask."
)
_BLANKS = {
    "date": "where the quote was taken to be of the valuation date",
    "exercise": "where the style is as if the file did not state it",
    "forward": "where the forward comes from the expiry's other rows, or is implied",
}


@dataclass
class QuoteFile:
    """What was read, and how. `needs` says what must be settled before the quotes can be used."""

    chain: Chain
    columns: dict[str, str]
    vol_unit: str | None
    others: list[str]
    needs: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_quotes(layout: QuoteTable, hints: Hints) -> QuoteFile:
    return _QuoteReader(layout, hints).read()


class _QuoteReader:
    """Turns one long table of quotes into a `Chain`, and records the columns that it used."""

    def __init__(self, layout: QuoteTable, hints: Hints) -> None:
        self.table: Table = layout.table
        self.hints = hints
        self.columns = self.table.match(QUOTES)
        self.used: dict[str, str] = {}
        self.needs: list[str] = []
        self.notes = list(layout.notes)

    def read(self) -> QuoteFile:
        """Read each row's contract, expiry, strike and prices or vols."""
        if not len(self.table):
            raise InputError(f"{self.table.name} has no quotes under its header. {PLAINEST}")
        contracts, others = self._wanted_contracts()
        table, side = self.table, contracts.side
        has_prices = any(name in self.columns for name in PRICE_FIELDS)
        has_vols = any(name in self.columns for name in VOL_FIELDS)
        priced = has_prices and contracts.sided
        if not priced and not has_vols:
            raise table.lacks("type (call or put)" if has_prices else "vol or price", PLAINEST)
        scale, level = self._levels(contracts)
        bid, ask, price, untraded = self._prices(priced)
        if priced and has_vols and not (np.stack([bid, ask, price]) > 0).any():
            priced = False
        vols, unit = self._vols(tidy=not contracts.sided) if not priced else ({}, None)
        spot = self._positive("spot")
        when = read_schedule(table, self.columns, contracts, self.hints)
        self.used |= when.used
        self.needs += when.needs
        self.notes += when.notes
        spot = self._with_title_spot(spot, contracts)
        forward = self._positive("forward")
        if contracts.crypto and np.isnan(forward).all():
            forward, spot = spot, _of_first_expiry(spot, contracts)
        chain = Chain(
            ticker=contracts.ticker,
            expiry=when.expiries,
            date=when.days,
            time=when.times,
            side=side,
            scale=np.full(len(table), scale),
            level=level,
            bid=bid,
            ask=ask,
            price=price,
            untraded=untraded,
            vol=vols.get("vol", self._absent()),
            bid_vol=vols.get("bid_vol", self._absent()),
            ask_vol=vols.get("ask_vol", self._absent()),
            stated_vol=self._stated_vols() if priced else self._absent(),
            priced=np.full(len(table), priced),
            forward=forward,
            spot=spot,
            dividend_yield=self._yields(contracts, spot),
            american=contracts.american,
            likely_american=contracts.likely_american,
            adjusted=contracts.adjusted,
            file=repeated(table.name, len(table)),
            line=table.lines,
        )
        check_limit("expiries", len(set(chain.expiry.tolist())), table.name)
        for name, meaning in _BLANKS.items():
            if name in self.used:
                self.notes += table.blank_note(self.columns[name], meaning)
        return QuoteFile(chain, self.used, unit, others, self.needs, self.notes)

    def _absent(self) -> np.ndarray:
        return np.full(len(self.table), np.nan)

    def _column(self, name: str, read: Callable[[Table, int], np.ndarray]) -> np.ndarray:
        if name not in self.columns:
            return self._absent()
        self.used[name] = self.table.header[self.columns[name]]
        self.table.refuse_broken([self.columns[name]])
        return read(self.table, self.columns[name])

    def _yields(self, contracts: Contracts, spots: np.ndarray) -> np.ndarray:
        yields = read_yields(self.table, self.columns, spots, self.notes)
        given = ~np.isnan(yields)
        if given.any():
            column = self.columns.get("dividend_yield", self.columns.get("dividend_rate", 0))
            self.used["dividend_yield"] = self.table.header[column]
            if bare := set(contracts.ticker.tolist()) - set(contracts.ticker[given].tolist()):
                self.notes.append(f"{self.table.name} gives no yield for {listing(sorted(bare))}.")
        return yields

    def _stated_vols(self) -> np.ndarray:
        """The vols beside prices, where their unit is clear. A bad cell costs only its check."""
        columns = {name: self.columns[name] for name in VOL_FIELDS if name in self.columns}
        if "vol" not in columns and len(columns) < 2:
            return self._absent()
        try:
            vols, unit = read_vols(self.table, columns, self.hints.vol_unit, strict=False)
        except InputError:
            return self._absent()
        if unit is None:
            return self._absent()
        return vols["vol"] if "vol" in vols else (vols["bid_vol"] + vols["ask_vol"]) / 2

    def _wanted_contracts(self) -> tuple[Contracts, list[str]]:
        """The contracts of the wanted tickers, and the names of the other tickers.

        The table is cut down to the wanted rows first, so that a fault in the others stops nothing.
        """
        contracts, rows, others = read_contracts(
            self.table, self.columns, self._only_ticker, self.hints.wanted
        )
        self.table = self.table.select(rows)
        self.used.update(contracts.used)
        return contracts, others

    def _only_ticker(self) -> str:
        """The ticker of a file whose rows give none."""
        table, wanted = self.table, self.hints.wanted
        ticker = titles.title_ticker(table)
        if ticker and (not self.hints.ticker or (wanted and wanted.find(ticker))):
            return ticker
        for label in table.sheet.labels if wanted else ():
            stem = re.sub(r"(\.[a-z]{2,7})+$", "", label)
            words = [stem] if wanted and wanted.find(stem) else re.split(r"[^A-Za-z0-9&]+", stem)
            # Only capitals count within a longer name, as many short words are tickers.
            named = {wanted.find(w) for w in words if wanted and (w.isupper() or w == stem)}
            if len(named - {None}) == 1 and (len(table.sheet.labels) > 1 or not self.hints.ticker):
                (ticker,) = filter(None, named)
                self.notes.append(f"{table.name} names no ticker; took {ticker} from its name.")
                return ticker
        if not self.hints.ticker:
            self.needs.append(
                f"{table.name} has no ticker column. Add one, or name the ticker with --ticker."
            )
        return self.hints.ticker or ""

    def _levels(self, contracts: Contracts) -> tuple[Scale, np.ndarray]:
        """Each row's strike, moneyness or delta, and which of these scales it is on."""
        table = self.table
        name = next((name for name in LEVEL_FIELDS if name in self.columns), None)
        option = contracts.side != Side.FUTURE
        if len(table) and not np.isnan(contracts.strike[option]).any() and option.any():
            if name == "strike":
                self.used[name] = table.header[self.columns[name]]
            return Scale.STRIKE, contracts.strike
        if name is None and contracts.used.get("symbol") and not np.isnan(contracts.strike).all():
            row = (option & np.isnan(contracts.strike)).argmax()
            raise InputError(
                f"{table.place(row)}: the option symbol gives no strike. Correct it, or add a "
                "strike column."
            )
        if name is None:
            if len(table) and option.any():
                raise table.lacks("strike, moneyness or delta", PLAINEST)
            return Scale.STRIKE, self._absent()
        column = self.columns[name]
        levels = self._column(name, read_deltas if name == "delta" else Table.numbers)
        if name == "log_moneyness":
            table.refuse(~(abs(levels) < 10), column, "is not a log of strike over forward.")
            return Scale.FORWARD, np.exp(levels)
        if name == "unnamed":
            return Scale.UNNAMED, levels / 100
        marked = table.test(column, is_percent)
        if name == "delta":
            if not contracts.sided:
                bad = ~((abs(levels) > 0) & (abs(levels) < 1))
                table.refuse(bad, column, "is not a delta between 0 and 100. Correct it.")
            return Scale.DELTA, np.where(contracts.side == Side.PUT, -abs(levels), levels)
        table.refuse(option & ~(levels > 0), column, "is not a positive number. Correct it.")
        if name == "strike" and not marked.any():
            return Scale.STRIKE, levels
        if name == "strike":
            table.refuse(option & ~marked, column, "is among strikes in percent. Use one form.")
        elif (~marked).any() and np.nanmedian(levels[~marked]) > 10:
            levels = np.where(marked, levels, levels / 100)
        return Scale.FORWARD if name == "forward_moneyness" else Scale.SPOT, levels

    def _prices(self, priced: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Bids, asks, the prices that serve in their absence, and which of those never traded."""
        untraded = np.zeros(len(self.table), dtype=bool)
        if not priced:
            return self._absent(), self._absent(), self._absent(), untraded
        singles = [name for name in PRICE_FIELDS[2:] if name in self.columns]
        empty = {n: all(map(is_missing, self.table.cells[:, self.columns[n]])) for n in singles}
        single = min(singles, key=empty.__getitem__, default="")
        if not single and not {"bid", "ask"} <= self.columns.keys():
            raise self.table.lacks("ask" if "bid" in self.columns else "bid", PLAINEST)
        bid, ask, price = (self._column(name, _lenient_numbers) for name in ("bid", "ask", single))
        if not {"bid", "ask"} <= self.columns.keys() or not (ask > 0).any():
            # Out of hours some vendors show every bid and ask as zero.
            bid, ask = (self._absent(), self._absent()) if single else (bid, ask)
        sides = self.table.find("option type")
        if single and sides is not None:
            price = self._with_other_sides_prices(price, self.table.parse(sides, to_text), singles)
        if single == "close" and "volume" in self.columns:
            untraded = ~(self._column("volume", _lenient_numbers) > 0)
        return bid, ask, price, untraded

    def _with_other_sides_prices(
        self, prices: np.ndarray, sides: np.ndarray, singles: list[str]
    ) -> np.ndarray:
        """Fill in the prices of a side that has them under another heading than the other side."""
        for own in (sides == side for side in set(sides.tolist())):
            for name in singles:
                if np.isnan(prices[own]).all():
                    other = self.table.numbers(self.columns[name], strict=False)
                    prices = np.where(own, other, prices)
        return prices

    def _vols(self, tidy: bool) -> tuple[dict[str, np.ndarray], str | None]:
        """The vols, bid vols and ask vols as decimals, and the unit that the file has them in."""
        table = self.table
        columns = {name: self.columns[name] for name in VOL_FIELDS if name in self.columns}
        self.used.update({name: table.header[column] for name, column in columns.items()})
        if "vol" not in columns and len(columns) < 2:
            raise table.lacks("vol", PLAINEST)
        table.refuse_broken(columns.values())
        vols, unit = read_vols(table, columns, self.hints.vol_unit, strict=tidy)
        if unit is None:
            self.needs.append(
                f"The vols of {table.name} may be in percent or decimals. "
                "Say which with --vol-unit percent or --vol-unit decimal."
            )
        bid, ask = (vols.get(name, self._absent()) for name in VOL_FIELDS[1:])
        vol = vols.get("vol", self._absent())
        vol = np.where(np.isnan(vol) & (bid > 0), (bid + ask) / 2, vol)
        if tidy and len(table):
            main = columns.get("vol", columns.get("bid_vol", 0))
            table.refuse(~(vol > 0), main, "is not a positive vol. Correct it, or remove the row.")
            if unit:
                cure = f"is out of scale as a {unit}. Use one unit throughout; --vol-unit sets it."
                table.refuse((vol > 10) | (vol < min(0.01, np.median(vol) / 20)), main, cure)
            for name in columns.keys() - {"vol"}:
                table.refuse(vols[name] < 0, columns[name], "is negative. Correct or empty it.")
            if "bid_vol" in columns:
                table.refuse(bid > ask, columns["bid_vol"], "is above the ask. Correct the two.")
        return {"vol": vol, "bid_vol": bid, "ask_vol": ask}, unit

    def _positive(self, name: str) -> np.ndarray:
        """A column of spots or forwards. It is NaN if a heading like "Underlying" is over text."""
        if name not in self.columns:
            return self._absent()
        column = self.columns[name]
        if self.table.header[column] == self.used.get("ticker"):
            return self._absent()
        self.table.refuse_broken([column])
        if np.isnan(self.table.numbers(column, strict=False)).all():
            return self._absent()
        values = self._column(name, Table.numbers)
        # ORATS gives an index's spot in a column of its own, which is blank for the stocks.
        if name == "spot" and (other := self.table.find("stkPx", "stockPrice")) is not None:
            values = np.where(values > 0, values, self.table.numbers(other, strict=False))
        self.table.refuse(values < 0, column, "is not a positive price. Correct it.")
        return np.where(values == 0, np.nan, values)

    def _with_title_spot(self, spots: np.ndarray, contracts: Contracts) -> np.ndarray:
        spot = titles.title_spot(self.table)
        if spot is None or len(set(contracts.ticker.tolist())) > 1:
            return spots
        return np.where(np.isnan(spots), spot, spots)


def _of_first_expiry(futures: np.ndarray, contracts: Contracts) -> np.ndarray:
    """Each ticker's nearest future, which stands in for the spot in a crypto venue's book."""
    spots = np.full(len(futures), np.nan)
    for rows in groups(factorize(contracts.ticker)[1]):
        if len(priced := rows[~np.isnan(futures[rows])]):
            spots[rows] = futures[priced[contracts.expiry[priced].argmin()]]
    return spots


def _lenient_numbers(table: Table, column: int) -> np.ndarray:
    """A column of prices, with NaN for a stray word. A whole column of words is an error."""
    prices = table.numbers(column, strict=False)
    words = np.isnan(prices) & ~table.test(column, is_missing)
    if words.sum() > np.isfinite(prices).sum():
        table.refuse(words, column, "is not a number. Correct the column.")
    return prices
