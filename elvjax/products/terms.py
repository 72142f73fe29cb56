"""Parsers for a contract's terms, as written in Python, in TOML or in a table's cell.

Each takes the term's key, which it names in any error, and the value as given.
"""

import datetime
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from elvjax.errors import InputError, unknown
from elvjax.market.expiry import (
    Expiry,
    Valuation,
    is_date,
    is_tenor,
    signed_years,
    to_moment,
    to_years,
)
from elvjax.model.dates import TracedDayCount
from elvjax.programs.tracing import array_library, is_traced, known_value, require_concrete

Number = float | Array
# A number, or text such as "110%" for that share of the underlying today.
Level = float | str | Array
# A count of dates spread evenly after the start up to expiry, a list of dates, or a word.
Schedule = int | str | Sequence[Expiry]

MOST_DATES = 8000
FREQUENCIES = ("daily", "weekly", "monthly", "quarterly")
# A bare number above these is a percentage or basis points that lost their sign.
_LARGE_MULTIPLE, _LARGE_COUPON, _LARGE_SPREAD = 5.0, 0.75, 0.15
_TRUTHS = {"true": True, "yes": True, "y": True, "1": True, "1.0": True}
_TRUTHS |= {"false": False, "no": False, "n": False, "0": False, "0.0": False}


class Percentage(float):
    """A number that was written with its unit, and so is never taken for a slip."""


def number(key: str, value: Any, least: float = -math.inf) -> Any:
    """A finite number. "5%" is 0.05."""
    if is_traced(value) and isinstance(value, jax.Array) and value.ndim == 0:
        return jnp.asarray(value, float)
    try:
        percent = isinstance(value, str) and value.strip().endswith("%")
        parsed = float(str(value).strip()[:-1]) / 100 if percent else float(value)
    except (TypeError, ValueError, OverflowError):
        parsed = math.nan
    if isinstance(value, bool | np.bool_) or not math.isfinite(parsed):
        raise InputError(f"`{key}` is {value!r}. Give one finite number.")
    if parsed < least:
        raise InputError(f"`{key}` is {value}. Give a number that is at least {least:g}.")
    return parsed


def amount(key: str, value: Any) -> Any:
    """A number that may not be written as a percentage, such as a notional or a rebate."""
    if isinstance(value, str) and "%" in value:
        raise InputError(f"`{key}` is {value!r}. Give an amount, not a percentage.")
    return number(key, value)


def share(key: str, value: Any) -> Any:
    """A number from 0 to 1, such as a buffer."""
    parsed = plausible(key, value, 1.0)
    if is_above(parsed, 1):
        raise InputError(f"`{key}` is {value}. Give a share of at most 100%.")
    return parsed


def coupon(key: str, value: Any) -> Any:
    """A share of the notional that is paid on one date."""
    return share(key, plausible(key, value, _LARGE_COUPON))


def multiple(key: str, value: Any) -> Any:
    """A share that may pass 1, such as a participation."""
    return plausible(key, value, _LARGE_MULTIPLE)


def plausible(key: str, value: Any, most: float) -> Any:
    """A number that is at least 0, and at most `most` unless it has a percent sign."""
    parsed = number(key, value, least=0)
    if isinstance(value, Percentage) or is_percentage(value):
        return Percentage(parsed)
    if is_above(parsed, most):
        given = known_value(parsed)
        raise InputError(
            f'`{key}` is {given:g}, which is {given:,.0%}. For {given:g}%, write "{given:g}%".'
        )
    return parsed


def spread(key: str, value: Any) -> Any:
    """A rate of either sign, as 0.008, "0.8%" or "80bp"."""
    if isinstance(value, str) and (points := re.fullmatch(r"(?i)(.+?)\s*bps?\s*", value)):
        return Percentage(number(key, points[1]) / 1e4)
    parsed = number(key, value)
    if isinstance(value, Percentage) or is_percentage(value):
        return Percentage(parsed)
    if is_above(abs(parsed), _LARGE_SPREAD):
        given = known_value(parsed)
        raise InputError(
            f'`{key}` is {given:g}, which is {given:,.0%} a year. Write "{given:g}%" or '
            f'"{given:g}bp".'
        )
    return parsed


def or_none(key: str, value: Any, each: Callable[[str, Any], Any]) -> Any:
    """The word "none", or else what `each` makes of the value."""
    is_none = isinstance(value, str) and value.strip().lower() == "none"
    return "none" if is_none else each(key, value)


def or_zeros(values: Sequence[Any]) -> tuple[list[Any], list[float]]:
    """A list by date with 0 for each "none", and a list that is 1 for the others."""
    are_given = [not (isinstance(value, str) and value == "none") for value in values]
    pairs = zip(values, are_given, strict=True)
    return [value if is_given else 0.0 for value, is_given in pairs], list(map(float, are_given))


def bare_numbers(values: Iterable[Any]) -> list[float]:
    """Those of some parsed terms that are known, and were written with no unit."""
    known = (known_value(x) for x in values if not isinstance(x, str | Percentage | None))
    return [float(number) for number in known if number is not None]


def is_percentage(value: Any) -> bool:
    """Whether a level, or any of a tuple of them, is text with a percent sign."""
    values = value if type(value) is tuple else [value]
    return any(isinstance(one, str) and "%" in one for one in values)


def count(key: str, value: Any) -> int:
    """A whole number that is at least 0."""
    require_concrete(
        value, f"`{key}` is a count, which cannot be traced. Give a plain whole number."
    )
    parsed = number(key, value, least=0)
    if parsed % 1:
        raise InputError(f"`{key}` is {value}. Give a whole number.")
    return int(parsed)


def level(key: str, value: Any) -> Any:
    """A number, or a percentage, which stays as text until it is known what it is of."""
    parsed = number(key, value)
    return value.strip() if isinstance(value, str) and "%" in value else parsed


def choice(key: str, value: Any, choices: Iterable[str]) -> str:
    """One of `choices`, whatever its case and whether its words are joined by -, _ or a space."""
    choices = list(choices)
    for known in choices:
        if re.sub(r"[\s_-]", "", str(value).lower()) == known.replace("-", ""):
            return known
    raise unknown(key, value, choices)


def flag(key: str, value: Any) -> bool:
    """True or false, from a bool or from text such as "yes" or "0"."""
    truth = _TRUTHS.get(str(value).strip().lower())
    if truth is None:
        raise InputError(f"`{key}` is {value!r}. Give true or false.")
    return truth


def several(key: str, value: Any, each: Callable[[str, Any], Any]) -> tuple[Any, ...]:
    """A tuple of values, each parsed by `each`, from a list, one value, or text such as "1;2"."""
    if isinstance(value, str):
        parts = (part.strip(" '\"") for part in re.split(r"[;,|]", value.strip("[]() ")))
        value = [part for part in parts if part]
    elif not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        value = [value]
    return tuple(each(key, item) for item in value)


def by_ticker(
    value: Any, key: str = "basket", each: Callable[[str, Any], Any] = amount
) -> dict[str, Any]:
    """Numbers by ticker, from a mapping or from text such as "UNH=1,HD=2". A ticker alone is 1."""
    if hasattr(value, "items"):
        pairs = list(value.items())
    else:
        parts = several(key, value, lambda _, part: str(part).partition("="))
        pairs = [(ticker.strip(), held if sign else 1) for ticker, sign, held in parts]
    if value is None or not pairs:
        raise InputError(f"The {key} is empty. Give numbers by ticker, such as UNH=1,HD=2.")
    numbers: dict[str, Any] = {}
    for ticker, held in pairs:
        if str(ticker) in numbers:
            raise InputError(f"The {key} names {ticker} twice. Give each ticker once.")
        numbers[str(ticker)] = each(f"{key}.{ticker}", held)
    return numbers


def moment(key: str, value: Any) -> Any:
    """A date, a tenor or a number of years, checked as far as it can be with no valuation date."""
    if isinstance(value, jax.Array):
        return number(key, value, least=0)
    try:
        if isinstance(value, datetime.date | np.datetime64) or is_date(str(value)):
            return to_moment(value)
        if signed_years(value, None) < 0:
            raise InputError(f"{value} is in the past. Give a time that is today or later.")
    except InputError as error:
        raise InputError(f"`{key}`: {error}") from None
    return value.strip() if is_tenor(str(value).strip()) else float(value)


def schedule(key: str, value: Any, words: Sequence[str] = (), least: int = 1) -> Any:
    """A count as an int, dates as a tuple, a frequency, or one of `words`."""
    if isinstance(value, str) and re.fullmatch(r"[A-Za-z\s_-]+", value):
        return choice(key, value, dict.fromkeys((*words, *FREQUENCIES)))
    counted = isinstance(value, str | int | float | np.number) and re.fullmatch(
        r"-?\d+(\.0*)?", str(value).strip()
    )
    parsed = int(float(value)) if counted else several(key, value, moment)
    dates = size(parsed)
    if not least <= dates <= MOST_DATES:
        raise InputError(f"`{key}` has {dates} dates. Give from {least} to {MOST_DATES}.")
    return parsed


def monitoring(value: Any, *words: str) -> Any:
    """When a barrier is watched: a schedule, "continuous", "daily" or one of `words`."""
    return schedule("monitoring", value, (*words, "daily", "continuous"))


def size(schedule: Any) -> int:
    """The number of dates in a checked schedule."""
    return schedule if isinstance(schedule, int) else len(schedule)


def per_date(key: str, value: Any, each: Callable[[str, Any], Any], dates: Any) -> tuple[Any, ...]:
    """One value for all dates of a schedule, or one for each. A frequency has no count yet."""
    values = several(key, value, each)
    count = len(values) if isinstance(dates, str) else size(dates)
    if len(values) not in (1, count):
        raise InputError(f"`{key}` has {len(values)} values for {count} dates. Give 1 or {count}.")
    return values


def on_dates(values: Any, places: Any) -> Any:
    """`values[places]` as floats. A place past the end gets the last, so one value serves all."""
    return array_library(values, places).asarray(values, float)[places.clip(max=len(values) - 1)]


def years_to(value: Any, date: "Valuation | TracedDayCount") -> Any:
    """The years from the valuation `date` to a date or tenor. A traced value is years already."""
    if is_traced(value):
        return value
    return date.years_to(value) if isinstance(date, TracedDayCount) else to_years(value, date)


def array(values: Any) -> Any:
    """Floats as one array, which stays on the host unless a caller is tracing it."""
    return (jnp if is_traced(values) else np).asarray(values, float)


def is_above(value: Any, bound: float) -> bool:
    """Whether a number is known to be above a bound."""
    value = known_value(value)
    return value is not None and bool(value > bound)


def is_at_most(value: Any, bound: float) -> bool:
    """Whether a number is known to be at or below a bound."""
    value = known_value(value)
    return value is not None and bool(value <= bound)


def normal_keys(terms: Mapping[str, Any]) -> dict[str, Any]:
    """The keys in lower case with underscores, without those whose cell is empty."""
    return {
        re.sub(r"[\s-]+", "_", str(key).strip().lower()): value
        for key, value in terms.items()
        if not (value is None or (isinstance(value, str) and not value.strip()))
    }
