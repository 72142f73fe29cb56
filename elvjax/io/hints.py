"""What the user says of files that do not show it."""

import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from elvjax.errors import InputError, unknown
from elvjax.io.schemas import KINDS
from elvjax.market.expiry import Expiry
from elvjax.market.tickers import Tickers

Sheets = str | Sequence[str] | None
Columns = Mapping[str, str | None] | None

_CHOICES = {
    "date_order": ("dmy", "mdy"),
    "decimal": ("point", "comma"),
    "vol_unit": ("percent", "decimal"),
    "price_unit": ("currency", "underlying", "percent", "cents"),
    "exchange": ("us", "europe"),
}


@dataclass(frozen=True, kw_only=True)
class Hints:
    """Keywords of `read_market`. If some tickers are `wanted`, only their quotes are read.

    `applied` gathers the sheets and headings that some file had, and copies share it. Closes must
    be `unadjusted` if they fix a contract.
    """

    sheet: Sheets = None
    columns: Columns = None
    date_order: str | None = None
    decimal: str | None = None
    date: datetime.date | None = None
    ticker: str | None = None
    expiry: Expiry | None = None
    vol_unit: str | None = None
    price_unit: str | None = None
    exchange: str | None = None
    wanted: Tickers | None = None
    unadjusted: bool = False
    applied: set[str] = field(default_factory=set, compare=False)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *choices):
                raise unknown(name.replace("_", " "), given, choices)
        if not isinstance(self.columns, Mapping | None):
            raise InputError('Give `columns` as fields by heading, such as {"Basis": "strike"}.')

    def sheets_of(self, kind: str) -> dict[str, str]:
        """The titles of the sheets to read as this kind, each with the way that it was given."""
        return dict(_for_kind(self._sheets, kind))

    def columns_of(self, kind: str) -> dict[str, tuple[str, str]]:
        """By heading, the field that a column of this kind holds, and the way that it was given."""
        fields = {str(key): str(name or "").strip() for key, name in (self.columns or {}).items()}
        return {heading: (fields[given], given) for heading, given in _for_kind(fields, kind)}

    def check_applied(self) -> None:
        """Refuse a sheet or a column that was named, but that none of the files had."""
        for given in self._sheets:
            if given not in self.applied:
                raise InputError(f"No workbook has a sheet {given!r}. Correct --sheet.")
        for given, name in (self.columns or {}).items():
            if str(given) not in self.applied:
                raise InputError(
                    f"No file has a column {given!r} that can hold {name or 'nothing'}. Correct "
                    "--column: the file's heading comes first."
                )

    @property
    def _sheets(self) -> list[str]:
        is_several = isinstance(self.sheet, list | tuple | None)
        return [str(title) for title in ((self.sheet or ()) if is_several else [self.sheet])]


def _for_kind(names: Iterable[str], kind: str) -> Iterator[tuple[str, str]]:
    """The names that hold for a kind of file, without and with any prefix such as `weights:`."""
    for given in names:
        prefix, colon, rest = given.partition(":")
        if not colon or prefix not in KINDS:
            yield given.strip(), given
        elif prefix == kind:
            yield rest.strip(), given
