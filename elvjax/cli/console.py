"""What a command says: its result on standard output, and all else on standard error."""

import contextlib
import json
import math
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import typer

from elvjax.errors import ElvWarning, InputError
from elvjax.programs.cache import cache_in_use, enable_cache

if TYPE_CHECKING:
    from elvjax.printing import Column

FAILED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141
_SECONDS_BETWEEN_LINES = 10


class Console:
    """A command's output. With `as_json`, `result` is printed at the end in place of any text."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.leads = True
        self.result: dict[str, Any] = {}
        self.warnings: list[str] = []
        self.failed = False
        self._stage, self._said = "", 0.0
        self._first_done: tuple[float, int] | None = None
        self._bar: Any = None

    def show(self, *lines: str) -> None:
        self._stop_bar()
        if self.leads and not self.as_json:
            try:
                print(printable("\n".join(lines)), flush=True)
            except BrokenPipeError:  # as after `| head`: the files must still be written
                discard_output()

    def show_table(self, columns: Sequence["Column"], caption: str = "") -> None:
        """Every row, with text to the left and numbers to the right."""
        laid_out = []
        for column in columns:
            texts = [printable(text.replace("\n", " ")) for text in (column.name, *column.texts())]
            heading, *cells = column.aligned(texts)
            laid_out.append([heading, "-" * len(heading), *cells])
        lines = ["  ".join(row).rstrip() for row in zip(*laid_out, strict=True)]
        self.show(*filter(None, [caption]), *lines, "")

    def note(self, text: str) -> None:
        self._stop_bar()
        print(printable(text), file=sys.stderr, flush=True)

    def warn(self, message: str) -> None:
        if self.leads and message not in self.warnings:
            self.warnings.append(message)
            self.note(f"Warning: {message}")

    def fail(self, message: str) -> None:
        """Report bad input. The command may go on, and ends with status 2."""
        self.failed = True
        self.note(f"Error: {message}")

    def progress(self, stage: str, done: int = 0, total: int = 1) -> None:
        """A moving bar on a terminal; elsewhere a line for each stage, and more in a long one."""
        if not self.leads:
            return
        if sys.stderr.isatty():
            if self._bar is None or stage != self._stage:
                self._bar = self._new_bar(stage)
            self._bar.update(self._bar.task_ids[0], completed=done, total=total if done else None)
        elif stage != self._stage:
            self.note(f"{stage}...")
            self._said, self._first_done = time.monotonic(), None
        elif 0 < done < total:
            self._say_time_left(stage, done, total)
        self._stage = stage

    def _say_time_left(self, stage: str, done: int, total: int) -> None:
        """The pace is measured from the first piece of work on, since that one also compiles."""
        now = time.monotonic()
        since, then = self._first_done = self._first_done or (now, done)
        if done > then and now > self._said + _SECONDS_BETWEEN_LINES:
            left = (now - since) * (total - done) / (done - then)
            self.note(f"{stage}: {done:,} of {total:,}, about {left:,.0f} s left")
            self._said = now

    def close(self) -> None:
        self._stop_bar()
        if self.leads and self.as_json:
            result = plain(self.result | {"warnings": self.warnings})
            print(json.dumps(result, allow_nan=False), flush=True)

    def _new_bar(self, stage: str) -> Any:
        from rich import console, progress

        self._stop_bar()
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
        bar.add_task(printable(stage), total=None)
        bar.start()
        return bar

    def _stop_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


@contextlib.contextmanager
def command(as_json: bool) -> Iterator[Console]:
    """The body of a command: JAX is set up, warnings are said once, and bad input is status 2."""
    console = Console(as_json)
    with warnings.catch_warnings():
        warnings.simplefilter("always", ElvWarning)
        warnings.showwarning = lambda message, *_, **__: _show_warning(console, str(message))
        try:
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
    if console.failed:
        raise typer.Exit(BAD_INPUT)


def discard_output() -> None:
    """Send what is written to standard output from now on nowhere."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)


def _show_warning(console: Console, message: str) -> None:
    cache = cache_in_use()
    if cache is None or not cache.mend(message):
        console.warn(message)


def printable(text: str) -> str:
    """Text without control characters, and with only what the terminal's encoding can show."""
    if not text.isprintable():
        text = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def plain(value: Any) -> Any:
    """A result in the types that JSON has, with null for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def records(columns: Iterable["Column"]) -> list[dict[str, Any]]:
    """A table as an object for each row."""
    cells = {column.name.replace(" ", "_"): column.cells() for column in columns}
    return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]
