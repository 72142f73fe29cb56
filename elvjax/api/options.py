"""The pricing keywords as users give them: their `closes` may be files."""

from typing import Any

from elvjax.engines.contract import Options
from elvjax.io.reference.history import read_closes


def options_of(*, closes: Any = None, **keywords: Any) -> Options:
    return Options(**keywords, closes=None if closes is None else read_closes(closes))
