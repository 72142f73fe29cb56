"""Which contract each row of a quotes table is: its ticker, side and exercise style."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from elvjax.io.limits import check_limit
from elvjax.io.quotes.symbols import Symbol, parse_symbol
from elvjax.io.schemas import QUOTES
from elvjax.io.tables.columns import spellings
from elvjax.io.tables.fields import parsed, word
from elvjax.io.tables.numbers import is_broken, is_missing, is_number, to_text
from elvjax.io.tables.table import Table
from elvjax.market.chain import Side, factorize, repeated
from elvjax.market.exchanges import settles_in_the_morning, unadjusted, usual_root
from elvjax.market.tickers import Tickers, bare

# India's exchange writes the style after the side: CE is a European call.
_STYLES_IN_SIDES = {"ce": 0.0, "pe": 0.0, "ca": 1.0, "pa": 1.0}
_FUTURE = re.compile(r"fut|^(stf|idf)$", re.IGNORECASE)
_OCC_SERIES, _EIGHT_DIGITS = re.compile(r"\d{6}[CP]$"), re.compile(r"\d{8}", re.ASCII)
_OF_A_CRYPTO_VENUE = ("estimated_delivery_price", "instrument_name", "mark_iv")
_NO_SYMBOL = Symbol("", "", Side.NONE, np.nan, None)


@dataclass(frozen=True)
class Contracts:
    """`expiry` and `strike` come from option symbols: they are empty and NaN without one.

    `morning` options settle at the open. `crypto` and `in_india` tell the venue by its spelling.
    """

    ticker: Shaped[np.ndarray, " row"]
    expiry: Shaped[np.ndarray, " row"]
    strike: Float[np.ndarray, " row"]
    side: Int[np.ndarray, " row"]
    american: Float[np.ndarray, " row"]
    likely_american: Float[np.ndarray, " row"]
    adjusted: Bool[np.ndarray, " row"]
    morning: Bool[np.ndarray, " row"]
    crypto: bool
    in_india: bool
    sided: bool


def symbol_column(table: Table) -> int | None:
    """The column of option symbols, told by its content."""
    sample = table.cells[:: max(1, len(table) // 20), :100]
    counts = [sum(bool(parse_symbol(to_text(cell))) for cell in column) for column in sample.T]
    return counts.index(max(counts)) if 2 * max(counts, default=0) > len(sample) else None


def read_contracts(
    table: Table, only_ticker: Callable[[Table], str]
) -> tuple[Table, Contracts, list[str]]:
    """The rows of the wanted tickers, their contracts, and the tickers that were left out.

    The table is cut down first, so that a fault in the other rows stops nothing.
    """
    columns, wanted = table.columns, table.hints.wanted
    symbol = symbol_column(table)
    roots, expiries, sides, strikes, styles, crypto = _symbol_parts(table, symbol)
    is_dashed = symbol is not None and to_text(table.cells[0, symbol]).count("-") > 2
    if is_dashed and table.find(*_OF_A_CRYPTO_VENUE) is not None:
        crypto, styles = np.ones_like(crypto), np.zeros_like(styles)
    if symbol is None and "root" in columns:
        roots = table.parse(columns["root"], to_text)
    ticker = _ticker_column(table, symbol)
    if ticker is not None:
        spelled = table.parse(ticker, to_text)
    else:
        spelled = roots if symbol is not None else repeated(only_ticker(table), len(table))
    table.refuse_broken(at for at in (ticker, columns.get("root")) if at is not None)
    quoted = ~_is_filler(table) | (expiries != "")
    if (named := symbol if ticker is None else ticker) is not None:
        cure = "names no ticker. Fill it in; in pandas, keep NA with keep_default_na=False."
        table.refuse(quoted & (spelled == ""), named, cure)
    from_roots = ticker is None or ticker == columns.get("root")
    tickers, adjusted = _underlyings(spelled, roots, from_roots and named is not None, wanted)
    names, codes = factorize(tickers)
    check_limit("names", len(names), table.name)
    keep = np.array([not name or wanted is None or bool(wanted.find(name)) for name in names])
    rows = np.flatnonzero(keep[codes] & quoted)
    others = [names[code] for code in np.unique(codes[~keep[codes] & quoted])]

    table = table.select(rows)
    for name, column in (("ticker", ticker), ("symbol", symbol)):
        table.used.update({} if column is None else {name: table.header[column]})
    side = _side_column(table, symbol is not None)
    sides, american = _sides(table, side, sides[rows])
    stated = parsed(table, "exercise")
    american = np.where(np.isnan(stated), american, stated)
    if symbol is not None and (styles == 0).any():  # Bloomberg marks a cash index, which is certain
        is_index = table.test(symbol, lambda cell: to_text(cell).upper().endswith(" INDEX"))
        american = np.where(np.isnan(american) & is_index, styles[rows], american)
    is_odd = (parsed(table, "size") == 1) | (parsed(table, "nonstandard") == 1)
    contracts = Contracts(
        tickers[rows],
        expiries[rows],
        strikes[rows],
        sides,
        american,
        styles[rows],
        adjusted[rows] | is_odd,
        _settle_in_the_morning(table, roots[rows], spelled[rows]),
        bool(crypto[rows].any()),
        side is not None and bool(table.test(side, lambda c: word(c) in ("ce", "pe")).any()),
        symbol is not None or side is not None,
    )
    return table, contracts, others


def _symbol_parts(table: Table, column: int | None) -> list[np.ndarray]:
    """Each field of `Symbol`, as a column.

    A whole market has as many symbols as rows. OCC's end in eight digits of strike, so what stands
    before those is parsed once for a whole series.
    """
    thousandths = np.full(len(table), np.nan)
    if column is None:
        distinct, codes = [""], np.zeros(len(table), dtype=int)
    else:
        texts = np.array(list(map(to_text, table.cells[:, column])), dtype=object)
        series = np.fromiter((sys.intern(text[:-8]) for text in texts), object, len(texts))
        digits = np.fromiter((sys.intern(text[-8:]) for text in texts), object, len(texts))
        (series, of_series), (digits, of_digits) = factorize(series), factorize(digits)
        numbers = [int(text) if _EIGHT_DIGITS.fullmatch(text) else np.nan for text in digits]
        thousandths = np.array(numbers)[of_digits]
        is_occ = np.array([bool(_OCC_SERIES.search(text)) for text in series])[of_series]
        is_occ &= ~np.isnan(thousandths)
        texts[is_occ] = np.array([text + "0" * 8 for text in series], "O")[of_series[is_occ]]
        distinct, codes = factorize(texts)
    symbols = [parse_symbol(text) or _NO_SYMBOL for text in distinct]
    if column is not None and any(map(is_broken, distinct)):
        table.refuse_broken([column])
    fields = zip(*symbols, strict=True)
    parts = [np.array(part, kind)[codes] for part, kind in zip(fields, "OOidd?", strict=True)]
    parts[3] = np.where(parts[3] == 0, thousandths / 1000, parts[3])
    return parts


def _settle_in_the_morning(
    table: Table, roots: np.ndarray, spelled: np.ndarray
) -> Bool[np.ndarray, " row"]:
    """Which options settle at the open: by a column that says AM or PM, else by their root."""
    names, codes = factorize(np.where(roots == "", spelled, roots))
    twinned = {usual_root(name).upper() for name in names if usual_root(name) != name}
    morning = np.array(list(map(settles_in_the_morning, names)), dtype=bool)[codes]
    morning &= (roots != "") | np.array([name.upper() in twinned for name in names], bool)[codes]
    column, stated = table.columns.get("settles"), parsed(table, "settles")
    if column is not None and word(table.header[column]) == "amsettlement":
        return table.test(column, lambda cell: word(cell) in ("1", "true"))
    return np.where(np.isnan(stated), morning, stated == 1)


def _named(table: Table, field: str) -> list[int]:
    """Every column with one of a field's names, the likeliest first."""
    keys = [spellings(heading)[-1] for heading in table.header]
    return [keys.index(name) for name in QUOTES.names[field] if name in keys]


def _ticker_column(table: Table, symbol: int | None) -> int | None:
    for column in _named(table, "ticker"):
        sample = table.cells[:50, column]
        is_spot = column in _named(table, "spot") and all(map(is_number, sample))
        if column != symbol and not is_spot and not any(parse_symbol(to_text(c)) for c in sample):
            return column
    return None


def _is_filler(table: Table) -> Bool[np.ndarray, " row"]:
    """Which rows are no quotes, as a total or a count is: they have no strike and no expiry."""
    fields = ("strike", "moneyness", "delta", "expiry", "years", "days")
    marks = [table.test(at, is_missing) for field, at in table.columns.items() if field in fields]
    if len(marks) < 2:
        return np.zeros(len(table), dtype=bool)
    return np.all(marks, axis=0)


def _underlyings(
    spelled: np.ndarray, roots: np.ndarray, from_roots: bool, wanted: Tickers | None
) -> tuple[np.ndarray, Bool[np.ndarray, " row"]]:
    """Each row's ticker, and whether its root marks an adjusted contract."""
    (names, name), (stems, stem) = factorize(spelled), factorize(roots)
    pairs, codes = np.unique(name * len(stems) + stem, return_inverse=True)
    listed = {spelling.upper() for spelling in names}
    tickers, adjusted = [], []
    for pair in pairs:
        spelling, root = names[pair // len(stems)], stems[pair % len(stems)]
        ticker = usual_root(spelling)
        if not (wanted and wanted.find(ticker)):
            stock = unadjusted(ticker)
            if (wanted and wanted.find(stock)) or (from_roots and stock.upper() in listed):
                ticker, root = stock, root or spelling
        tickers.append(ticker)
        root = usual_root(root)
        adjusted.append(unadjusted(root) != root and bare(root) != bare(ticker))
    return np.array(tickers, dtype=object)[codes], np.array(adjusted)[codes]


def _side_column(table: Table, has_symbols: bool) -> int | None:
    """Of the columns named like a side, the first that holds sides: "type" may head anything."""
    candidates, words = _named(table, "type"), QUOTES.fields["type"].words
    for column in candidates:
        if not len(table) or table.test(column, lambda cell: word(cell) in words).mean() > 0.5:
            return column
    is_priced = bool(_named(table, "bid") or _named(table, "close") or _named(table, "mid"))
    return candidates[0] if candidates and is_priced and not has_symbols else None


def _sides(
    table: Table, column: int | None, in_symbols: np.ndarray
) -> tuple[Int[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """Each row's side, and its exercise style where the side's spelling shows it."""
    sides, styles = in_symbols, np.full(len(table), np.nan)
    if column is not None:
        stated = np.nan_to_num(parsed(table, "type", column)).astype(int)
        styles = table.parse(column, lambda c: _STYLES_IN_SIDES.get(word(c), np.nan), float)
        table.refuse(stated * sides == -1, column, "contradicts the row's symbol. Correct one.")
        sides = np.where(stated == Side.NONE, sides, stated)
    if "instrument" in table.columns:
        future = table.test(
            table.columns["instrument"],
            lambda cell: bool(_FUTURE.search(word(cell))) and "opt" not in word(cell),
        )
        sides = np.where(future, Side.FUTURE, sides)
    if column is not None:
        table.refuse(sides == Side.NONE, column, "is not a side. Write call, put or future.")
    return sides, styles
