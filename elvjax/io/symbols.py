"""Option symbols, which hold a root, an expiry, a side and a strike."""

import datetime
import re
from typing import NamedTuple

from elvjax.io.dates import date_readings
from elvjax.market.chain import Side

# OCC's eight digits are thousandths. Brokers shorten them to the strike itself.
_OCC = re.compile(
    r"(?:O:|[.-])?(?P<root>[A-Z0-9][A-Z0-9./-]{0,6}?)[\s_]*(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d)"
    r"(?P<side>[CP])(?:(?P<thousandths>\d{8})|(?P<strike>\d{1,6}(?:\.\d+)?))",
    re.ASCII,
)
_BLOOMBERG = re.compile(
    r"(?P<root>[A-Z0-9][A-Z0-9./=-]*)(?:\s+(?P<market>[A-Z]{2}))?\s+"
    r"(?P<m>\d\d?)/(?P<d>\d\d?)/(?:20)?(?P<y>\d\d)\s+(?P<side>[CP])\s?(?P<strike>\d*\.?\d+)"
    r"(?:\s+(?P<sector>EQUITY|INDEX))?",
    re.ASCII,
)
# A broker's description: XYZ 18DEC26 95 C, XYZ Dec18'26 $95 Put, XYZ-18DEC26-95-P.
_IN_WORDS = re.compile(
    r"(?P<root>[A-Z0-9][A-Z0-9./&]{0,11})[ _-]+(?P<date>.{5,20}?)[ _-]+"
    r"\$?(?P<strike>\d*\.?\d+)[ _-]?(?P<side>C|P|CALL|PUT|CE|PE)",
    re.ASCII,
)
# Roots under which the American exchanges list an index's weekly and afternoon-settled series.
_SERIES_ROOTS = {"SPXW": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT", "DJXW": "DJX"}
_STOCK_WITH_DIGIT = re.compile(r"([A-Z][A-Z./]*)\d|\d([A-Z][A-Z./]*)")


class Symbol(NamedTuple):
    """`american` is the style usual where such a symbol is listed, or None."""

    root: str
    expiry: str
    side: Side
    strike: float
    american: bool | None


def parse_symbol(text: str) -> Symbol | None:
    """AAPL250620C00200000, AAPL US 06/20/25 C200 Equity or AAPL 20JUN25 200 C; else None."""
    match = _OCC.fullmatch(text.upper()) or _BLOOMBERG.fullmatch(text.upper())
    if not match:
        return _described(text.upper())
    parts = match.groupdict()
    try:
        expiry = datetime.date(2000 + int(parts["y"]), int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None
    strike = float(parts["strike"]) if parts["strike"] else int(parts["thousandths"]) / 1000
    if parts.get("sector") == "INDEX":
        american = False
    else:
        american = True if match.re is _OCC or parts["market"] == "US" else None
    side = Side.CALL if parts["side"] == "C" else Side.PUT
    return Symbol(parts["root"], expiry.isoformat(), side, strike, american)


def _described(text: str) -> Symbol | None:
    """A date in figures has its month first, as in Bloomberg's symbols."""
    match = _IN_WORDS.fullmatch(text)
    if not match or not (expiry := date_readings(match["date"], serials=False).get("mdy")):
        return None
    side = Side.CALL if match["side"][0] == "C" else Side.PUT
    return Symbol(match["root"], expiry.isoformat(), side, float(match["strike"]), None)


def usual_root(root: str) -> str:
    return _SERIES_ROOTS.get(root.upper(), root)


def unadjusted(root: str) -> str:
    """The stock behind a root that a digit marks as adjusted (XOM1) or bespoke (2XOM)."""
    match = _STOCK_WITH_DIGIT.fullmatch(root.upper())
    return usual_root(match[1] or match[2]) if match else usual_root(root)
