"""Writing files so that nothing of the user's is lost or left half-written."""

import contextlib
import csv
import io
import math
import os
import re
import secrets
import shutil
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from elvjax.errors import InputError

FilePath = str | os.PathLike[str]

# Held while a temporary file stands beside an output, so that an exit can wait for it to go.
IN_PROGRESS = threading.Lock()

_BINARY_SUFFIXES = (".xlsx", ".xls", ".parquet", ".zip", ".gz")
# A spreadsheet may split the line at semicolons or tabs, and so start a cell inside the text.
_FORMULA_START = re.compile(r"""^(?=[\t\r\n])|(?:^|(?<=[;\t\r\n]))(?=[ "]*[=+@-])""")


def write_file(path: FilePath, content: str | bytes) -> None:
    """Replace a file in one step: after an interrupt or a full disk, the earlier one is whole."""
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    try:
        target = _target(path)
        if _is_stream(target):
            target.write_bytes(data)
        else:
            with IN_PROGRESS:
                _replace(target.resolve(), data)
    except OSError as error:
        raise _unwritable(path, error) from None


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers keep every digit, None and NaN are empty, and no text can be a formula."""

    def cell(value: Any) -> Any:
        if isinstance(value, float) and math.isnan(value):
            return None
        return _FORMULA_START.sub("'", value) if isinstance(value, str) else value

    table = io.StringIO()
    csv.writer(table).writerows(map(cell, row) for row in (header, *rows))
    text = table.getvalue()
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    write_file(path, text if text.isascii() else "\ufeff" + text)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The folder {path} cannot be made: {error.strerror}. Name another."
        ) from None


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    """Refuse, before any long work, outputs that cannot be written or would replace an input."""
    sources = [os.path.expanduser(path) for path in inputs if path]
    taken: list[Path] = []
    for path in (path for path in outputs if path is not None):
        if (suffix := Path(path).suffix.lower()) in _BINARY_SUFFIXES:
            raise InputError(
                f"{path} would hold text, not {suffix[1:]}. End a table's name in .csv, which "
                "spreadsheets open, and a model's in .json."
            )
        try:
            if _is_stream(target := _target(path)):
                continue
            target = target.resolve()
            probe = target.with_name(f".{secrets.token_hex(8)}")
            with IN_PROGRESS:
                probe.touch(exist_ok=False)
                probe.unlink()
        except OSError as error:
            raise _unwritable(path, error) from None
        if target in taken:
            raise InputError(f"{path} is named for two outputs. Give each a file of its own.")
        taken.append(target)
        for source in filter(os.path.exists, sources) if target.exists() else ():
            if any(os.path.samefile(source, place) for place in (target, *target.parents)):
                where = f"in the input folder {source}" if os.path.isdir(source) else "an input"
                raise InputError(f"{path} is {where}, and would be lost. Write to another file.")


def _target(path: FilePath) -> Path:
    text = os.path.expanduser(path)
    if not text or "\x00" in text:
        raise InputError(f"{text!r} is not a path. Name the file to write.")
    if os.path.isdir(text) or text.endswith(("/", os.sep)):
        raise InputError(f"{path} is a folder. Name a file in it.")
    with contextlib.suppress(FileNotFoundError):
        os.stat(text)  # raises on a loop of links, or a name that is too long
        if not os.access(text, os.W_OK):
            raise InputError(f"{path} is read-only. Write to another file.")
    return Path(text)


def _is_stream(target: Path) -> bool:
    """A pipe or a device such as /dev/null, which a rename would destroy."""
    return target.exists() and not target.is_file()


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".elvjax-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as stream:
            with contextlib.suppress(OSError):  # a new file, or a disk without permissions
                shutil.copymode(target, draft)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _unwritable(path: FilePath, error: OSError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path} cannot be written: its folder does not exist. Make it first.")
    return InputError(
        f"{path} cannot be written: {error.strerror}. Nothing there was changed; choose a place "
        "that you can write to and that has room."
    )
