"""Which field of a schema a heading names, whatever its case, punctuation and unit."""

import functools
import re
from collections.abc import Sequence

from elvjax.io.schemas import MARKET_SCHEMAS, Vocabulary

_KNOWN = {
    name for schema in MARKET_SCHEMAS for names in schema.names.values() for name in names
} | {"id", "product", "basket"}

# Words that vendors shorten, and words that they add to a name without changing what it means.
_IN_FULL = {
    short: word
    for word, shorts in {
        "price": "px pr prc pric",
        "date": "dt",
        "type": "typ tp",
        "underlying": "und undl ul",
        "exercise": "exer",
        "settlement": "settlem",
        "vol": "volt",
        "percent": "pct",
    }.items()
    for short in shorts.split()
}
_IDLE = re.compile(
    r"^((opt|option|cf|daily|day|details|(last|latest)? ?quote) )+| (of|in|the|asset|1545)\b"
)


@functools.lru_cache(maxsize=4096)
def spellings(heading: str) -> tuple[str, ...]:
    """A heading in small letters and digits alone: whole, then without its unit.

    If neither is a known name, the last is in plain words, where that is one: OPT_STRIKE_PX is
    strikeprice.
    """
    text = heading.lower()
    unitless = re.sub(r"(?<=.)[(\[].*?[)\]]|[\s_](in[\s_])?(pct|percent)$|\bin %", "", text)
    forms = [re.sub(r"[\W_]", "", form) for form in (text, unitless)]
    if _KNOWN.isdisjoint(forms):
        words = " ".join(_IN_FULL.get(word) or word for word in re.findall(r"[^\W_]+", unitless))
        plain = _IDLE.sub("", words).replace(" ", "")
        # Two letters may be a ticker.
        forms += [plain] if plain in _KNOWN and len(forms[0]) > 2 else []
    return tuple(dict.fromkeys(forms))


def is_known(heading: str) -> bool:
    return not _KNOWN.isdisjoint(spellings(heading))


def says_percent(heading: str) -> bool:
    return re.search(r"%|pct|percent", heading.lower()) is not None


def stated_unit(heading: str) -> str:
    """The one word in a heading's last brackets, in small letters: "days" of "Expiry (in days)"."""
    found = re.search(r"[(\[](?:in |usd |eur )?[$€£']?(\w+)[)\]]$", heading.lower())
    return found[1] if found else ""


def match_columns(header: Sequence[str], vocabulary: Vocabulary) -> dict[str, int]:
    """The position of each field that a header names."""
    positions: dict[str, int] = {}
    for position, heading in enumerate(header):
        positions.setdefault(spellings(heading)[0], position)
    taken = {name for names in vocabulary.values() for name in names}
    for position, heading in enumerate(header):
        # "Expiry (days)" is a column of days, and so not one of expiries.
        if spellings(heading)[0] not in taken:
            positions.setdefault(spellings(heading)[-1], position)
    return {
        field: positions[name]
        for field, names in vocabulary.items()
        if (name := next((name for name in names if name in positions), None))
    }
