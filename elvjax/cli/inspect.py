"""`elvjax inspect`: how each file was read."""

import json
import os
import sys
import textwrap
from collections.abc import Sequence

from elvjax.cli.console import BAD_INPUT, plain, printable
from elvjax.errors import InputError, collected, listing
from elvjax.io.hints import Hints
from elvjax.io.inspection.files import calibration_flags, inspect_source, settle_needs
from elvjax.io.inspection.record import Inspection

_WIDTH = 100


def inspect_files(
    files: Sequence[str | os.PathLike[str]], hints: Hints | None = None, *, as_json: bool = False
) -> int:
    """Print what each file holds. Returns the exit status: 2 if any could not be read."""
    hints, outcomes = hints or Hints(), list[Inspection | InputError]()
    with collected() as warnings:
        for file in files:
            try:
                outcomes.extend(inspect_source(file, hints))
            except InputError as error:
                outcomes.append(error)
    found = [outcome for outcome in outcomes if isinstance(outcome, Inspection)]
    errors = [outcome for outcome in outcomes if isinstance(outcome, InputError)]
    if not errors:
        hints.check_applied()
    settle_needs(found)
    flags = calibration_flags(found, errors)
    if as_json:
        warnings += [note for inspection in found for note in inspection.notes]
        report = {
            "files": found,
            "flags": flags,
            "warnings": warnings,
            "errors": [*map(str, errors)],
        }
        print(json.dumps(plain(report)))
    elif found:
        needed = [f"A calibration will need: {printable(' '.join(flags))}"] if flags else []
        print("\n\n".join([*map(describe, found), *needed]))
    for label, messages in (("Warning", warnings), ("Error", errors)):
        for message in messages:
            print(f"{label}: {printable(str(message))}", file=sys.stderr)
    return BAD_INPUT if errors else 0


def describe(found: Inspection) -> str:
    def counted(items: list[str]) -> str:
        return f"{listing(items, 12)} ({len(items):,} in all)" if len(items) > 3 else listing(items)

    columns = (
        field if field == heading.lower() else f'{field} from "{heading}"'
        for field, heading in found.columns.items()
    )
    samples = (
        ", ".join(
            value if isinstance(value, str) else f"{name} {value:.10g}"
            for name, value in row.items()
        )
        for row in found.sample
    )
    facts = [
        ("read as", "; ".join(filter(None, (found.format, found.layout)))),
        ("columns", ", ".join(columns)),
        ("tickers", counted(found.tickers)),
        ("expiries", counted(found.expiries)),
        ("dates", counted(found.dates) if found.kind == "quotes" else " to ".join(found.dates)),
        (
            "spots",
            listing((f"{name} {spot:.10g}".strip() for name, spot in found.spots.items()), 4),
        ),
        *(("first rows" if at == 0 else "", sample) for at, sample in enumerate(samples)),
        *(("note", note) for note in found.notes),
        *(("needs", need) for need in found.needs),
    ]
    rows = "1 row" if found.rows == 1 else f"{found.rows:,} rows"
    lines = [f"{printable(found.file)}: {found.kind}, {rows}"]
    for label, text in facts:
        wrapper = textwrap.TextWrapper(_WIDTH, f"  {label:<12}", " " * 14)
        wrapper.break_on_hyphens = wrapper.break_long_words = False
        lines += wrapper.wrap(printable(text))
    return "\n".join(lines)
