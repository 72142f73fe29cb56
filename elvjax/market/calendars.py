"""The days on which exchanges are open."""

import functools
import re
import warnings
from collections.abc import Iterable

import numpy as np

from elvjax.errors import unknown
from elvjax.market.tickers import bare

# Monday to Friday, with no holidays.
WEEKDAYS = "weekdays"
NEW_YORK = "XNYS"

# By market identifier code: an exchange's indices, and the suffixes of Bloomberg and of Yahoo.
_EXCHANGES = {
    NEW_YORK: ("SPX XSP OEX NDX RUT DJX INDU DJI SPY QQQ IWM DIA", "U[A-Z]", ""),
    "XETR": ("SX5E STOXX50E OESX SX7E SXXP DAX ODAX GDAXI", "G[RY]", "DE"),
    "XPAR": ("CAC AEX", "FP|NA|BB", "PA|AS|BR"),
    "XMIL": ("FTSEMIB", "IM", "MI"),
    "XMAD": ("IBEX", "S[MQ]", "MC"),
    "XLON": ("UKX FTSE", "LN", "L"),
    "XSWX": ("SMI SSMI", "S[WE]", "SW"),
    "XJPX": ("NKY N225 NIKKEI NIKKEI225 TPX TOPIX", "J[PT]", "T"),
    "XHKG": ("HSI HSCEI", "HK", "HK"),
    "XKRX": ("KOSPI KOSPI2 KOSPI200", "KS", "KS"),
    "XASX": ("XJO AS51", "A[UT]", "AX"),
    "XNSE": ("NIFTY BANKNIFTY FINNIFTY MIDCPNIFTY SENSEX", "I[NSB]", "NS|BO"),
    "XTSE": ("SPTSX SPTSX60", "C[NT]", "TO"),
}
_YEARS = range(1990, 2080)


def exchange_of(ticker: str) -> str | None:
    """Return the exchange that a ticker's name shows, if it shows one."""
    for exchange, (indices, bloomberg, yahoo) in _EXCHANGES.items():
        suffix = rf" ({bloomberg})( EQUITY)?$" + rf"|\.({yahoo})$" * bool(yahoo)
        if bare(ticker) in indices.split() or re.search(suffix, ticker.upper()):
            return exchange
    return None


def known_calendar(name: str) -> str:
    """Return the name of a calendar in its own spelling, or raise if there is no such one."""
    import holidays  # slow to load, and seldom needed

    names = [WEEKDAYS, "NYSE", *_EXCHANGES, *holidays.list_supported_financial()]
    for known in names:
        if known.upper() == name.strip().upper():
            return known
    raise unknown("calendar", name, dict.fromkeys(names))


def trading_days(exchanges: Iterable[str]) -> np.busdaycalendar:
    """Return the calendar of the days on which all these exchanges are open."""
    return _trading_days(frozenset(exchanges) - {WEEKDAYS})


@functools.cache
def _trading_days(exchanges: frozenset[str]) -> np.busdaycalendar:
    import holidays

    with warnings.catch_warnings(action="ignore"):  # lunar holidays are listed for fewer years
        shut = [day for one in exchanges for day in holidays.financial_holidays(one, years=_YEARS)]
    return np.busdaycalendar(holidays=np.array(shut, "datetime64[D]"))
