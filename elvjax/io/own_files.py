"""Files that elvjax writes under names of its own choosing, and so must not take from a user."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path

from elvjax.errors import InputError
from elvjax.io.writing import check_outputs, write_file

# Lists, in each folder, the hashes of what was written there.
_LEDGER = ".elvjax-written"


def check_replaceable(*paths: Path) -> None:
    """Refuse if a file exists that elvjax did not write, or that has been changed since."""
    check_outputs(paths, [])
    for path in paths:
        if path.is_file() and _hash(path) not in _written(path):
            raise InputError(
                f"This would replace {path}, which elvjax did not write or which has been changed. "
                "Move it, or name another folder."
            )


@contextlib.contextmanager
def replacing(*paths: Path) -> Iterator[None]:
    """Guard the writing of these files, and remember them as ones that may be replaced."""
    check_replaceable(*paths)
    try:
        yield
    finally:
        hashes = {*_written(paths[0]), *(_hash(path) for path in paths if path.is_file())}
        write_file(paths[0].with_name(_LEDGER), "\n".join(sorted(hashes)))


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _written(beside: Path) -> list[str]:
    ledger = beside.with_name(_LEDGER)
    return ledger.read_text(errors="replace").split() if ledger.is_file() else []
