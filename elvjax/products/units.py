"""Checks that a level is in its underlying's unit, and is no percentage that has lost its sign."""

import math
from collections.abc import Callable

from elvjax.errors import InputError, warn

# A level this many times its underlying, or this part of it, is most likely in another unit.
_FAR_LEVEL = 20.0
# Within this many deviations an option is still worth something, however far its strike.
_FAR_DEVIATIONS = 6.0
# A share of the initial level beyond this is a price, or a percentage that has lost its sign.
_LARGEST_PERFORMANCE = 5.0
# The levels of notes lie within these shares of the initial one.
_NOTE_LEVELS = (0.4, 1.6)


def check_performance(key: str, number: float) -> None:
    if number > _LARGEST_PERFORMANCE:
        raise InputError(
            f"`{key}` is {number:g}, but on a worst-of, a best-of or `weights` a level is a share "
            f'of the initial one. Write {number:g}% as "{number:g}%", or as {number / 100:g}.'
        )


def check_level(key: str, number: float, spot: float, width: Callable[[], float]) -> None:
    """Refuse a number that is far from the `spot` and reads as a percentage, or else warn of it.

    `width` gives the underlying's vol times root time.
    """
    # A level next to 0 is no slip: it makes a call a forward, or turns a barrier off.
    if number <= 0.01 or spot / _FAR_LEVEL <= number <= spot * _FAR_LEVEL:
        return
    if _as_percentage(number) and abs(math.log(number / spot)) > _FAR_DEVIATIONS * width():
        raise _misread(key, number, spot)
    warn(
        f"The `{key}` {number:g} is far from its underlying, which is {spot:.6g} today. "
        'It is taken as a level; write a share of the underlying as "95%".'
    )


def check_note_level(key: str, number: float, initial: float) -> None:
    """Refuse a note's level that is usual as a percentage of `initial`, and not as a price."""
    least, most = _NOTE_LEVELS
    if not least <= number / initial <= most and _as_percentage(number):
        raise _misread(key, number, initial)


def _as_percentage(number: float) -> float | None:
    """The percentage that a bare number may be meant as: 60 for both 0.6 and 60."""
    return next((x for x in (number, 100 * number) if 20 <= x <= 200), None)


def _misread(key: str, number: float, level: float) -> InputError:
    return InputError(
        f"`{key}` is {number:g}, which is {100 * number / level:.3g}% of an underlying at "
        f'{level:.6g}. For {_as_percentage(number):g}%, write "{_as_percentage(number):g}%". If '
        f'you mean the price, write "{100 * number / level:.8g}%".'
    )
