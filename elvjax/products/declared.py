"""How a product declares a term: once, with its parser, for Python, TOML and tables alike.

    coupon: terms.Level = declared.term(declared.SHARE, default=0.0)

The parser holds the term's plausible range, and names the key in its errors.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from elvjax.products import terms


class Term(NamedTuple):
    """A parser of `(key, value)`, and what a table's cell holds for it.

    A "percentage" is a number that keeps its percent sign. A term that is `listed` may hold several
    values. In a table the word none is an empty cell, unless the term `takes_none`.
    """

    parse: Callable[[str, Any], Any]
    cell: Literal["text", "number", "percentage", "time", "tickers"]
    listed: bool = False
    takes_none: bool = False


TEXT = Term(lambda key, value: value, "text")
TICKERS = Term(lambda key, value: terms.by_ticker(value, key), "tickers")
MOMENT = Term(terms.moment, "time")
LEVEL = Term(terms.level, "percentage")
SHARE = Term(terms.share, "percentage")
COUPON = Term(terms.coupon, "percentage")
SPREAD = Term(terms.spread, "percentage")
WEIGHTS = Term(lambda key, value: terms.by_ticker(value, key, terms.number), "tickers")
MULTIPLE = Term(terms.multiple, "percentage")
AMOUNT = Term(terms.amount, "number")
COUNT = Term(terms.count, "number")
FLAG = Term(terms.flag, "text")
# A field that declares nothing, and that its product's `_checked` parses.
UNDECLARED = Term(TEXT.parse, "percentage", takes_none=True)


def one_of(*choices: str) -> Term:
    return Term(functools.partial(terms.choice, choices=choices), "text")


def schedule(*words: str, least: int = 1) -> Term:
    """A count, a list of dates, a frequency, or one of `words`."""
    return Term(functools.partial(terms.schedule, words=words, least=least), "time", listed=True)


def monitoring(*words: str) -> Term:
    """When a barrier is watched: a schedule, "continuous", "daily" or one of `words`."""
    return schedule(*words, "daily", "continuous")


def several(each: Term) -> Term:
    """One value or a list of them, as a tuple."""
    return each._replace(parse=functools.partial(terms.several, each=each.parse), listed=True)


def by_date(each: Term) -> Term:
    """As `several`, where any of the values may be "none"."""
    parse = functools.partial(terms.or_none, each=each.parse)
    return several(each._replace(parse=parse, takes_none=True))


def term(kind: Term, *, default: Any = dataclasses.MISSING) -> Any:
    """A product's field. With a default of None it is optional, and None is not parsed."""
    return dataclasses.field(default=default, metadata={"term": kind})


@functools.cache
def terms_of(product: type) -> dict[str, Term]:
    """Each key of a product. A field that only gives another default keeps its base's term."""
    found = {field.name: UNDECLARED for field in dataclasses.fields(product)}
    for base in filter(dataclasses.is_dataclass, reversed(product.__mro__)):
        found |= {f.name: f.metadata["term"] for f in dataclasses.fields(base) if f.metadata}
    return found
