"""What a ticker tells of its options: their style, their hour of expiry and their monthly day."""

import datetime
import re

from dateutil.relativedelta import FR, relativedelta

from elvjax.errors import InputError
from elvjax.market.tickers import bare

# Cash-settled indices whose options are European, though their symbols look like a stock's.
_EUROPEAN = (
    "SPX XSP DJX NDX XND NQX RUT RUI MRUT XEO MXEA MXEF SX5E STOXX50E OESX SX7E SXXP DAX ODAX "
    "GDAXI FTSEMIB UKX FTSE IBEX NKY N225 HSCEI KOSPI2 XJO AS51 NIFTY BANKNIFTY"
)
# The one American index whose options may be exercised early.
AMERICAN_INDICES = {"OEX"}
# Roots under which the American exchanges list an index's weekly and afternoon-settled series.
_SERIES_ROOTS = {"SPXW": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT", "DJXW": "DJX"}
# Under its own root, each of these settles at the opening prices of its last day.
_MORNING_ROOTS = {"SPX", "NDX", "RUT", "DJX", "RUI", "VIX", "VIXW"}
_STOCK_WITH_DIGIT = re.compile(r"([A-Z][A-Z./]*)\d|\d([A-Z][A-Z./]*)")
_INDICES = {
    "us": "SPX XSP OEX XEO NDX XND RUT DJX INDU DJI SPY QQQ IWM DIA",
    "europe": "SX5E STOXX50E OESX SX7E SXXP DAX ODAX GDAXI CAC AEX SMI UKX FTSE FTSEMIB IBEX",
}
# Markets whose months end on another day: India's and Korea's rules have changed over the years.
_OTHER_RULES = re.compile(
    r"NIFTY|SENSEX|BANKEX|^\^?(NKY|N225|NIKKEI.*|TPX|TOPIX|HSI|HSCEI|KOSPI.*|XJO|AS51|TWSE|TAIEX"
    r"|TXO|VIX|V2X|VSTOXX|IBOV|BTC|ETH)\b|\.(NS|BO|T|HK|KS|AX|TW|SS|SZ)$|^\d+$"
    r"| (IN|IS|IB|JP|JT|HK|KS|AU|AT|TT|CH)( EQUITY)?$"
)
_IN_MILAN = re.compile(r"^(FTSEMIB|MIBO)\b| IM( EQUITY)?$|\.MI$")
_COUNTRIES = {
    "us": re.compile(r" U[A-Z]( EQUITY)?$"),
    "europe": re.compile(r" (G[RY]|FP|NA|IM|S[MQWE]|LN|BB)( EQUITY)?$|\.(DE|PA|AS|MI|MC|SW)$"),
}


def is_european(ticker: str) -> bool:
    return bare(ticker) in _EUROPEAN.split()


def usual_root(root: str) -> str:
    return _SERIES_ROOTS.get(root.upper(), root)


def settles_in_the_morning(root: str) -> bool:
    return root.upper() in _MORNING_ROOTS


def unadjusted(root: str) -> str:
    """The stock behind a root that a digit marks as adjusted (XOM1) or bespoke (2XOM)."""
    match = _STOCK_WITH_DIGIT.fullmatch(root.upper())
    return usual_root(match[1] or match[2]) if match else usual_root(root)


def monthly_expiry(month: datetime.date, ticker: str, exchange: str | None) -> datetime.date:
    """The month's third Friday or, if the exchange is shut then, the trading day before it.

    The exchange is "us", "europe", "other" or, if None, what the ticker shows. It is an error
    where the market has another rule, or where the day depends on an exchange that is not known.
    """
    exchange = exchange or _exchange_of(ticker.upper())
    if exchange == "other":
        raise InputError(
            f"{month:%b %Y} is only a month, and options on {ticker or 'this market'} do not "
            "expire on its third Friday. Write the expiry as a date."
        )
    days = {place: _last_open_day(month, place) for place in ([exchange] if exchange else _INDICES)}
    if len(set(days.values())) > 1:
        raise InputError(
            f"{month:%b %Y} ends on {days['us']} in the US, where its third Friday is a holiday, "
            f"and on {days['europe']} in Europe. Write the date, or give --exchange us or "
            "--exchange europe.",
            flags=["--exchange"],
        )
    day = days.popitem()[1]
    is_ferragosto = (day.month, day.day) == (8, 15) and _IN_MILAN.search(ticker.upper())
    return day.replace(day=14) if is_ferragosto else day


def _exchange_of(ticker: str) -> str | None:
    if _OTHER_RULES.search(ticker):
        return "other"
    for exchange, indices in _INDICES.items():
        if bare(ticker) in indices.split() or _COUNTRIES[exchange].search(ticker):
            return exchange
    return None


def _last_open_day(month: datetime.date, exchange: str) -> datetime.date:
    friday = month + relativedelta(day=1, weekday=FR(3))
    import holidays  # slow to load, and seldom needed

    shut = holidays.financial_holidays("NYSE" if exchange == "us" else "ECB")
    return shut.get_nth_working_day(friday, -1) if friday in shut else friday
