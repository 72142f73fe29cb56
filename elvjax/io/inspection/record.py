"""What `elvjax inspect` reports of one table or file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from elvjax.errors import Notice
from elvjax.market.expiry import is_date, signed_years

SAMPLE_ROWS = 3


@dataclass
class Inspection:
    """`rows` counts quotes, holdings, days, trades or the like. `columns` maps fields to headings.

    `sample` holds the first rows as understood, and `needs` what a command would ask for.
    """

    file: str
    kind: str
    format: str
    rows: int
    tickers: list[str] = field(default_factory=list)
    expiries: list[str] = field(default_factory=list)
    layout: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    dates: list[str] = field(default_factory=list)
    spots: dict[str, float] = field(default_factory=dict)
    sample: list[dict[str, str | float]] = field(default_factory=list)
    needs: list[Notice] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)

    @staticmethod
    def of(
        file: str, kind: str, format: str, notices: Sequence[Notice], **facts: Any
    ) -> "Inspection":
        facts["tickers"] = [*filter(None, dict.fromkeys(facts.get("tickers", ())))]
        notices = list(dict.fromkeys(notices))
        needs, notes = ([n for n in notices if bool(n.flags) == asks] for asks in (True, False))
        return Inspection(file, kind, format, **facts, needs=needs, notes=notes)


def in_order(expiries: Iterable[str]) -> list[str]:
    """The distinct expiries: tenors and years by their length, then dates."""
    distinct = set(expiries) - {""}
    dates = set(filter(is_date, distinct))
    spans = sorted(distinct - dates, key=lambda text: (signed_years(text, None), text))
    return spans + sorted(dates)
