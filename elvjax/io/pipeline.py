"""The one way from a source to its data.

    unpack -> cells -> recognise -> reshape -> parse by schema -> Reading

`tables` unpacks a source into sheets of cells. A kind of file brings its schema, its layouts and
its parser. A layout recognises a sheet, and reshapes it to a table with a record in each row.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from elvjax.errors import InputError, Notice, collected, listing, warn
from elvjax.io.hints import Hints
from elvjax.io.schemas import Schema
from elvjax.io.tables.header import clear_fields, likeliest_header, named_header
from elvjax.io.tables.sheets import Sheet, Source, read_sheets
from elvjax.io.tables.table import Table, table_under
from elvjax.io.tables.told import as_told
from elvjax.market.expiry import names_day

Data = TypeVar("Data")
Layout = Callable[[Sheet], Table | None]


@dataclass(frozen=True)
class Kind(Generic[Data]):
    """A kind of file. Its layouts are tried in turn."""

    schema: Schema
    layouts: Sequence[Layout]
    parse: Callable[[Table], Data]

    def recognise(self, sheet: Sheet) -> Table | None:
        tables = (layout(sheet) for layout in self.layouts)
        return next((table for table in tables if table is not None), None)

    def fits(self, sheet: Sheet) -> bool:
        """Whether a sheet has one of the layouts, even if with a fault."""
        try:
            with collected():
                return self.recognise(sheet) is not None
        except InputError:
            return False


@dataclass(frozen=True)
class Reading(Generic[Data]):
    """What a sheet holds, and the notices of how it was read. `table.used` has its columns."""

    table: Table
    data: Data
    notices: Sequence[Notice]

    @property
    def kind(self) -> str:
        return self.table.schema.kind

    def settled(self) -> Data:
        """The data, once its notices are given. It is an error if any of them asks for a flag."""
        if needs := [notice for notice in self.notices if notice.flags]:
            raise InputError(" ".join(needs), flags=[flag for need in needs for flag in need.flags])
        for notice in self.notices:
            warn(notice)
        return self.data


def plain(schema: Schema, description: str = "") -> Layout:
    """The layout with a record in each row, under a header that names all that the schema needs."""

    def layout(sheet: Sheet) -> Table | None:
        at, score = named_header(sheet, schema)
        fields = clear_fields(sheet.top[at], schema)
        is_whole = score > 1 and all(fields.intersection(group) for group in schema.needs)
        return table_under(sheet, at, schema, description) if is_whole else None

    return layout


def read_sheet(sheet: Sheet, kind: Kind[Data]) -> Reading[Data] | None:
    """The sheet as this kind, or None if it has none of the kind's layouts."""
    with collected() as notices:
        table = kind.recognise(sheet)
        return None if table is None else Reading(table, kind.parse(table), notices)


def read_anyway(sheet: Sheet, kind: Kind[Data]) -> Reading[Data]:
    """The rows under the sheet's likeliest header as this kind, or the error of what they lack."""
    with collected() as notices:
        table = table_under(sheet, likeliest_header(sheet, kind.schema), kind.schema)
        return Reading(table, kind.parse(table), notices)


def read_one(source: Source, kind: Kind[Data], hints: Hints) -> Reading[Data]:
    """The one table of this kind in a source."""
    sheet = _likeliest(list(as_told(read_sheets(source, hints), kind.schema)), kind, source)
    return read_sheet(sheet, kind) or read_anyway(sheet, kind)


def read_all(
    source: Source,
    kind: Kind[Data],
    hints: Hints,
    kind_of: Callable[[Sheet], str | None] = lambda _: None,
) -> Iterator[Reading[Data]]:
    """Every table of this kind in a source, one at a time, so that few cells are in memory.

    `kind_of` tells what a sheet without one of the kind's layouts seems meant as. If that is this
    kind, the sheet is read all the same, and otherwise it is passed over.
    """
    name, passed_over, is_found = kind.schema.kind, list[Sheet | InputError](), False
    for sheet in as_told(read_sheets(source, hints), kind.schema):
        reading = None if isinstance(sheet, InputError) else read_sheet(sheet, kind)
        if not reading and isinstance(sheet, Sheet) and kind_of(sheet) == name:
            reading = read_anyway(sheet, kind)
        if reading:
            is_found = True
            yield reading
        else:
            passed_over.append(sheet)
    if not is_found:
        sheet = _likeliest(passed_over, kind, source)
        try:
            yield read_anyway(sheet, kind)
        except InputError as error:
            other = kind_of(sheet)
            raise error.at(f"{sheet.name} holds {other}, not {name}") if other else error from None
    elif passed_over:
        names = (one.name if isinstance(one, Sheet) else one.place for one in passed_over)
        warn(f"Found no {name} in {listing(names, 4)}: passed over.")


def _likeliest(found: Sequence[Sheet | InputError], kind: Kind, source: Source) -> Sheet:
    """The sheet that is most like this kind. Of several, it is the one named by the day."""
    sheets = [sheet for sheet in found if isinstance(sheet, Sheet)]
    if not sheets:
        name = "The data frame" if hasattr(source, "columns") else getattr(source, "name", source)
        errors = (error for error in found if isinstance(error, InputError))
        raise next(errors, InputError(f"{name} is empty. Check that it was saved."))
    if len(sheets) == 1:
        return sheets[0]
    scores = [(kind.fits(s), named_header(s, kind.schema)[1], len(s.rows) > 1) for s in sheets]
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    dated = [sheet for sheet in best if names_day(sheet.name, sheet.hints.date)]
    if len(best) > 1 and len(dated) != 1 and max(scores)[:2] > (False, 1):
        raise InputError(
            f"One table of {kind.schema.kind} is needed, but there are several: "
            f"{listing(sheet.name for sheet in best)}. Name one with --sheet, give it as a file of "
            "its own, or name each by its date and give --date.",
            flags=["--sheet"],
        )
    return (dated or best)[0]
