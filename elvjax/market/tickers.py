"""One stock under the spellings of different files."""

import re
from collections.abc import Iterable, Iterator

_BLOOMBERG_SUFFIX = re.compile(r"(\s+[A-Z]{2})?\s+(EQUITY|INDEX)$|\s+[A-Z]{2}$")


def bare(ticker: str) -> str:
    """A ticker without case, punctuation or Bloomberg's suffix: BRK/B US Equity is BRKB."""
    return re.sub(r"[\s./^$_-]", "", _BLOOMBERG_SUFFIX.sub("", ticker.upper()))


class Tickers:
    """A set of tickers that recognises other spellings of them, where only one can be meant."""

    def __init__(self, known: Iterable[str]) -> None:
        self._by_case = {ticker.upper(): ticker for ticker in known}
        self._by_bare: dict[str, str | None] = {}
        for ticker in self._by_case.values():
            self._by_bare[bare(ticker)] = None if bare(ticker) in self._by_bare else ticker

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_case.values())

    def find(self, spelling: str) -> str | None:
        if exact := self._by_case.get(spelling.upper()):
            return exact
        found = self._by_bare.get(bare(spelling))
        # SAN FP and SAN SM are two companies.
        markets = {_market(ticker) for ticker in (spelling, found or "")} - {""}
        return found if len(markets) < 2 else None


def _market(ticker: str) -> str:
    """The country of a Bloomberg exchange code, of which America has many, all starting with U."""
    code = re.search(r"\s([A-Z]{2})(\s+EQUITY)?$", ticker.upper())
    return code[1][0] if code else ""
