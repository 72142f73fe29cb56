"""Option symbols, which hold a root, an expiry, a side and a strike."""

import datetime
import math
import re
from typing import NamedTuple

from elvjax.io.tables.dates import date_readings
from elvjax.market.chain import Side
from elvjax.market.exchanges import AMERICAN_INDICES

# OCC's eight digits are thousandths. Brokers shorten them to the strike itself. Seven digits may
# be either, so they leave the strike to its column.
_OCC = re.compile(
    r"(?:O:|[.-])?(?P<root>[A-Z0-9][A-Z0-9./-]{0,6}?)[\s_]*(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d)"
    r"(?P<side>[CP])(?:(?P<thousandths>\d{8})|(?P<strike>\d{1,6}(?:\.\d+)?)|\d{7})",
    re.ASCII,
)
# Bloomberg's short form names no day, and so leaves the expiry to a column or a section.
_BLOOMBERG = re.compile(
    r"(?P<root>[A-Z0-9][A-Z0-9./=-]*)(?:\s+(?P<market>[A-Z]{2}))?\s+"
    r"(?P<m>\d\d?)(?:/(?P<d>\d\d?)/(?:20)?(?P<y>\d\d)|/\d\d?)?\s+"
    r"(?P<side>[CP])\s?(?P<strike>\d*\.?\d+)(?:\s+(?P<sector>EQUITY|INDEX))?",
    re.ASCII,
)
# OPRA's letter is the month: A to L of a call, M to X of a put. An exchange's code may follow.
_OPRA = re.compile(
    r"(?:[\w .]{0,30}\()?(?P<root>[A-Z]{1,6}\d?)(?P<y>\d\d)(?P<d>\d\d)(?P<letter>[A-X])"
    r"(?P<strike>\d+(?:\.\d+)?)(?:-\w{1,2})?\)?",
    re.ASCII,
)
# A broker's description: XYZ 18DEC26 95 C, XYZ Dec18'26 $95 Put, XYZ-18DEC26-95-P. Crypto venues
# may add a currency, and write a point as D: XYZ_USDC-18DEC26-0D95-P, XYZ-USD-261218-95-P.
_IN_WORDS = re.compile(
    r"(?P<root>[A-Z0-9][A-Z0-9./&]{0,11})(?:[_-]USD[CT]?)?[ _|-]+(?P<date>.{5,20}?)[ _|-]+"
    r"\$?(?P<strike>\d*[.D]?\d+)[ _-]?(?P<side>C|P|CALL|PUT|CE|PE)(?:-USD[CT])?",
    re.ASCII,
)
_ON_A_CRYPTO_VENUE = re.compile(
    r"(BTC|ETH|SOL|XRP|BNB|DOGE|MATIC|AVAX|PAXG|\w+[_-]USD[CT]?)-(\d{6}|\d\d?[A-Z]{3}\d\d)-[\d.D]+-[CP](-\w+)?"
    r"|.*-USD[CT]",
    re.ASCII,
)
# India's: NIFTY26DEC24000CE names only a month, and NIFTY26D0824000CE its day too.
_INDIAN = re.compile(
    r"(?:NSE:|NFO:)?(?P<root>[A-Z][A-Z&-]+)(?P<y>\d\d)"
    r"(?:JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC|(?P<m>[1-9OND])(?P<d>[0-3]\d))"
    r"(?P<strike>\d+(?:\.\d+)?)(?P<side>CE|PE)",
    re.ASCII,
)


class Symbol(NamedTuple):
    """`american` is the style usual where such a symbol is listed, or None.

    `expiry` is empty, or `strike` NaN, where the symbol does not settle it. `crypto` options
    expire at 08:00 UTC.
    """

    root: str
    expiry: str
    side: Side
    strike: float
    american: bool | None
    crypto: bool = False


def parse_symbol(text: str) -> Symbol | None:
    """The contract that an option symbol names, or None if the text is no symbol.

    Examples are AAPL250620C00200000, AAPL US 06/20/25 C200 Equity and AAPL 20JUN25 200 C.
    """
    if not 7 < len(text) < 80:
        return None
    if "[" in text and (bracketed := re.search(r"\[(\w+ +\d{6}[CP]\d{8})\b", text)):
        text = bracketed[1]
    text = text.upper()
    match = _OCC.fullmatch(text) or _BLOOMBERG.fullmatch(text)
    if not match:
        return _lettered(text) or _described(text) or _indian(text)
    parts = match.groupdict()
    expiry = _day(parts["y"], parts["m"], parts["d"]) if parts["y"] else ""
    if "_" in text and parts["strike"]:  # a broker's XYZ_121826C95 has its month first
        expiry = _day(parts["d"], parts["y"], parts["m"]) or expiry
    if expiry is None:
        return None
    thousandths = parts.get("thousandths")
    strike = int(thousandths) / 1000 if thousandths else float(parts["strike"] or "nan")
    if parts.get("sector") == "INDEX":
        american = parts["root"] in AMERICAN_INDICES
    else:
        american = True if match.re is _OCC or parts["market"] == "US" else None
    side = Side.CALL if parts["side"] == "C" else Side.PUT
    return Symbol(parts["root"], expiry, side, strike, american)


def _day(year: str, month: str | int, day: str) -> str | None:
    try:
        return datetime.date(2000 + int(year), int(month), int(day)).isoformat()
    except ValueError:
        return None


def _lettered(text: str) -> Symbol | None:
    """Parse a symbol in which one letter gives month and side: 26 Dec 95.00 (XYZ2618L95-E)."""
    if not (match := _OPRA.fullmatch(text)):
        return None
    is_put, month = divmod(ord(match["letter"]) - ord("A"), 12)
    expiry, side = _day(match["y"], month + 1, match["d"]), Side.PUT if is_put else Side.CALL
    return Symbol(match["root"], expiry, side, float(match["strike"]), True) if expiry else None


def _described(text: str) -> Symbol | None:
    """Parse a symbol whose parts stand apart, such as AAPL US 06/20/25 C200 Equity.

    A date with slashes has its month first, and one of six digits its year.
    """
    if not (match := _IN_WORDS.fullmatch(text)):
        return None
    date = re.sub(r"^(?=\d{6}$)", "20", match["date"])
    if not (expiry := date_readings(date, serials=False).get("mdy")):
        return None
    side = Side.CALL if match["side"][0] == "C" else Side.PUT
    strike, crypto = float(match["strike"].replace("D", ".")), _ON_A_CRYPTO_VENUE.fullmatch(text)
    american = False if crypto or match["side"] in ("CE", "PE") else None
    return Symbol(match["root"], expiry.isoformat(), side, strike, american, bool(crypto))


def _indian(text: str) -> Symbol | None:
    """Parse a symbol of India's National Stock Exchange, such as NIFTY2561924000CE.

    Brokers also write NIFTY08DEC2624000CE, so a code with a month's name leaves the strike open if
    it can be read that way too.
    """
    if not (match := _INDIAN.fullmatch(text)):
        return None
    side, strike = Side.CALL if match["side"] == "CE" else Side.PUT, float(match["strike"])
    if not match["m"]:
        either_way = re.match(r"[23]\d[1-9]", match["strike"])
        return Symbol(match["root"], "", side, math.nan if either_way else strike, False)
    expiry = _day(match["y"], "123456789OND".index(match["m"]) + 1, match["d"])
    return Symbol(match["root"], expiry, side, strike, False) if expiry else None
