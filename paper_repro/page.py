"""The one page that shows every table and figure with its verdict."""

import re
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from paper_repro.results import Result

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
td, th { border-bottom: 1px solid #ddd; padding: 0.2em 0.6em; text-align: right }
td:first-child, th:first-child, .words td { text-align: left }
small { color: #777 } img { max-width: 100% } .differs { color: #b00020; font-weight: bold }
"""


def label(name: str) -> str:
    return name.replace("_", " ").capitalize()


class Part(NamedTuple):
    """One table or figure on the page: its `row` in the contents, and its `section`."""

    row: str
    section: str


def part(name: str, result: Result) -> Part:
    link = f'<a href="#{name}">{label(name)}</a>'
    return Part(_row([link, escape(result.title), _verdict(result)]), _section(name, result))


def parts_of(text: str) -> dict[str, Part]:
    """The parts of a page that was written earlier, by name."""
    rows = {m[1]: m[0] for m in re.finditer(r'^<tr><td><a href="#(\w+)">.*', text, re.MULTILINE)}
    sections = re.finditer(r'^<h2 id="(\w+)">.*?(?=\n<h2 |\Z)', text, re.MULTILINE | re.DOTALL)
    return {m[1]: Part(rows[m[1]], m[0]) for m in sections if m[1] in rows}


def page(parts: Sequence[Part], remarks: list[str]) -> str:
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            f"<title>The paper, recomputed</title><style>{_STYLE}</style>",
            "<h1>The paper, recomputed</h1>",
            "<p>Grzelak, Jablecki and Gatarek, <i>Efficient Pricing and Calibration of "
            "High-Dimensional Basket Options</i>. In the tables our number stands above the "
            "printed one, which is grey. <i>In kind</i> marks an experiment whose data or settings "
            "the paper does not give: it runs under stated assumptions. A cell matches the print "
            "if it rounds to it or, where the paper sampled, is within three standard errors.</p>",
            *(f"<p><b>{escape(remark)}</b></p>" for remark in remarks),
            '<table class="words">',
            *(one.row for one in parts),
            "</table>",
            *(one.section for one in parts),
        ]
    )


def _row(cells: list[str], tag: str = "td") -> str:
    return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"


def _verdict(result: Result) -> str:
    differs = result.verdict != result.kind
    return f'<span class="differs">{result.verdict}</span>' if differs else result.verdict


def _section(name: str, result: Result) -> str:
    parts = [
        f'<h2 id="{name}">{label(name)}. {escape(result.title)}</h2>',
        f"<p><b>Verdict: {_verdict(result)}.</b> {escape(result.notes)}</p>",
    ]
    if result.checks:
        parts += ["<table>", _row(["Check", "Measured", "Limit", ""], "th")]
        for check in result.checks:
            mark = "holds" if check.holds else '<span class="differs">missed</span>'
            parts.append(
                _row([escape(check.claim), f"{check.measured:.3g}", f"{check.limit:.3g}", mark])
            )
        parts.append("</table>")
    if result.figure:
        return "\n".join([*parts, f'<img src="{name}.png" alt="{escape(result.title)}">'])
    columns = result.ours.columns
    parts += ["<table>", _row(["", *map(escape, columns)], "th")]
    parts += [
        _row([escape(row), *(_cell(result, row, column) for column in columns)])
        for row in result.ours.rows
    ]
    return "\n".join([*parts, f'</table><p><a href="{name}.csv">{name}.csv</a></p>'])


def _cell(result: Result, row: str, column: str) -> str:
    ours, theirs = (grid.cells.get((row, column)) for grid in (result.ours, result.theirs))
    shown = "" if ours is None else f"{round(ours, 4):z.5g}"
    return shown if theirs is None else f"{shown}<br><small>{theirs:g}</small>"
