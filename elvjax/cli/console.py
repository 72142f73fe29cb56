"""What a command says: its result on standard output, and all else on standard error."""

import contextlib
import dataclasses
import datetime
import json
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import typer

from elvjax.errors import ElvWarning, InputError, Notice
from elvjax.programs.cache import cache_in_use, enable_cache
from elvjax.programs.progress import announced_to

if TYPE_CHECKING:
    from elvjax.printing import Column

FAILED, BAD_INPUT, BAD_FIT, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141
LOADING = "Loading JAX"
_SECONDS_BETWEEN_COUNTS, _SECONDS_BETWEEN_TRADES = 10, 3


@dataclasses.dataclass
class _Stage:
    """A step of a command: how far it has come, and when a line last spoke of it."""

    name: str
    done: int = 0
    total: int = 1
    # The time and the count at the first piece of work, which also compiles and so sets no pace.
    first: tuple[float, int] | None = None
    seconds_left: float | None = None
    counted_at: float = -math.inf
    announced_at: float = -math.inf

    def advance(self, done: int, total: int, now: float) -> None:
        if done > 0 and done != self.done:
            since, then = self.first = self.first or (now, done)
            if done > then:
                self.seconds_left = (now - since) * (total - done) / (done - then)
        self.done, self.total = done, total

    def line(self, work: str) -> str:
        if not self.done:
            return f"{work}..."
        left = "" if self.seconds_left is None else f", about {self.seconds_left:,.0f} s left"
        return f"{work}: {self.done:,} of {self.total:,} done{left}"


class Console:
    """A command's output. With `as_json`, `result` is printed at the end in place of any text.

    Any thread may speak. Of several processes, those that do not lead print only their errors.
    """

    def __init__(self, as_json: bool, leads: bool = True) -> None:
        self.as_json, self.leads = as_json, leads
        self.result: dict[str, Any] = {}
        self.warnings: list[str] = []
        self.status, self.verbose, self._routine = 0, False, 0
        self._lock = threading.RLock()
        self._stage = _Stage("")
        self._bar: Any = None

    def show(self, *lines: str) -> None:
        with self._lock:
            self._stop_bar()
            if self.leads and not self.as_json:
                try:
                    print(printable("\n".join(lines)), flush=True)
                except BrokenPipeError:  # as after `| head`: the files must still be written
                    discard_output()

    def show_table(self, columns: Sequence["Column"], caption: str = "") -> None:
        """Show every row, however many there are."""
        from elvjax.printing import text_table

        self.show(text_table(columns, caption, ruled=True, escape=_one_line), "")

    def note(self, text: str) -> None:
        with self._lock:
            self._stop_bar()
            print(printable(text), file=sys.stderr, flush=True)

    def warn(self, message: str, is_shown_elsewhere: bool = False) -> None:
        """Keep a warning for the JSON, and show it once. A routine one is only counted."""
        with self._lock:
            if not self.leads or message in self.warnings:
                return
            self.warnings.append(message)
            if isinstance(message, Notice) and message.routine and not self.verbose:
                self._routine += 1
            elif self.as_json or not is_shown_elsewhere:
                self.note(f"Warning: {message}")

    def count_routine(self) -> None:
        if self._routine:
            self.show(f"Routine warnings: {self._routine}. Show them with --verbose.")

    def fail(self, message: str, status: int = BAD_INPUT) -> None:
        """Report an error. The command may go on, and ends with this status."""
        self.status = status
        self.note(f"Error: {message}")

    def progress(self, stage: str, done: int = 0, total: int = 1) -> None:
        """A moving bar on a terminal; elsewhere a line for each stage, and more in a long one."""
        with self._lock:
            if is_new := stage != self._stage.name:
                self._stop_bar()
                self._stage = _Stage(stage)
            current, now = self._stage, time.monotonic()
            current.advance(done, total, now)
            is_due = 0 < done < total and now > current.counted_at + _SECONDS_BETWEEN_COUNTS
            if sys.stderr.isatty():
                self._move_bar()
            elif is_new or is_due:
                self._say(current.line(stage))
                current.counted_at = now

    def announce(self, work: str) -> None:
        """Show what the library has begun. Off a terminal, quick trades do not get a line each."""
        with self._lock:
            current, now = self._stage, time.monotonic()
            if sys.stderr.isatty():
                self._move_bar(work)
            elif work.startswith("Compiling"):
                self._say(work)
            elif now > current.announced_at + _SECONDS_BETWEEN_TRADES:
                self._say(current.line(work))
                current.counted_at = current.announced_at = now

    def close(self) -> None:
        self._stop_bar()
        if self.leads and self.as_json:
            result = plain(self.result | {"warnings": self.warnings})
            print(json.dumps(result, allow_nan=False), flush=True)

    def _say(self, line: str) -> None:
        if self.leads:
            self.note(_one_line(line))

    def _move_bar(self, work: str | None = None) -> None:
        if self.leads:
            bar = self._bar = self._bar or self._new_bar(self._stage.name)
            done, total = self._stage.done, self._stage.total
            text = work and _one_line(work)
            bar.update(
                bar.task_ids[0], description=text, completed=done, total=total if done else None
            )

    def _new_bar(self, stage: str) -> Any:
        from rich import console, progress

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task(_one_line(stage), total=None)
        bar.start()
        return bar

    def _stop_bar(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.stop()
                self._bar = None


@contextlib.contextmanager
def command(as_json: bool, leads: bool = True) -> Iterator[Console]:
    """The body of a command: JAX is set up, warnings are said once, and bad input is status 2."""
    console = Console(as_json, leads)
    with warnings.catch_warnings(), announced_to(console.announce):
        warnings.simplefilter("always", ElvWarning)
        warnings.showwarning = lambda message, *_, **__: _show_warning(console, message)
        try:
            console.progress(LOADING)
            import jax

            jax.config.update("jax_enable_x64", True)
            enable_cache()
            yield console
        except InputError as error:
            console.result["error"] = str(error)
            console.fail(str(error))
        except BaseException:
            console.as_json = False
            raise
        finally:
            console.close()
    if console.status:
        raise typer.Exit(console.status)


def discard_output(descriptor: int = 1) -> None:
    """Send what is written to standard output, or to another descriptor, from now on nowhere."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)


def _show_warning(console: Console, warning: Warning | str) -> None:
    message = warning.args[0] if isinstance(warning, ElvWarning) else str(warning)
    cache = cache_in_use()
    if cache is None or not cache.mend(message):
        console.warn(message)


def printable(text: str) -> str:
    """Text without control characters, and with only what the terminal's encoding can show."""
    if not text.isprintable():
        text = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _one_line(text: str) -> str:
    return printable(text.replace("\n", " "))


def plain(value: Any) -> Any:
    """A result in the types that JSON has: a record is an object, and NaN and infinity are null."""
    if dataclasses.is_dataclass(value):
        value = _fields(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fields(record: Any) -> Any:
    """A record's fields by name. Risk to quotes is rows, and a kernel is its parameters alone."""
    from elvjax.kernels.kernel import Kernel
    from elvjax.risk.quotes import ExpiryRisk, QuoteRisk

    if isinstance(record, QuoteRisk | ExpiryRisk):
        return records(record.columns())
    return {
        field.name: getattr(record, field.name)
        for field in dataclasses.fields(record)
        if not (field.metadata.get("static") and isinstance(record, Kernel))
    }


def records(columns: Iterable["Column"]) -> list[dict[str, Any]]:
    """A table as an object for each row."""
    cells = {column.name.replace(" ", "_"): column.cells() for column in columns}
    return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]
