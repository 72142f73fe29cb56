"""The commands as a user waits for them: on an empty cache, and on the next day's quotes."""

import csv
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import elvjax as elv
from elvjax.cli.demo import NOTE
from experiments.benchmarks.measure import Row, Timing, in_units
from experiments.benchmarks.setting import Setting

_NOTE_GREEKS = ("--which-greeks", "delta,vega,std-errors")
_OPTION = 'type = "put"\nstrike = "100%"\n'
_EUROPEAN = {"european": _OPTION}
_EVERY_KIND = dict.fromkeys(["european", "digital", "american", "lookback"], _OPTION) | {
    "bermudan": f"{_OPTION}exercises = 4\n",
    "asian": f"{_OPTION}fixings = 12\n",
    "barrier": f'{_OPTION}barrier = "75%"\nknock = "down-and-out"\n',
    "best-of": _OPTION,
    "worst-of": _OPTION,
    "forward": 'strike = "100%"\n',
    "note": 'cap = "25%"\n',
    "autocallable": 'observations = 4\ncoupon = 0.02\nknock_in = "60%"\n',
    "variance-swap": "strike = 0.2\n",
}


def rows(setting: Setting) -> Iterator[Row]:
    """Each first run has an empty cache, and each later run is on the next day's quotes."""
    with tempfile.TemporaryDirectory() as name:
        folder, unit, five = Path(name), setting.unit, list(setting.five)
        if setting.dow is None:
            elv.write_synthetic(elv.synthetic_market(), folder)
        source = setting.dow or folder
        today = source / "quotes.csv"
        days = {"2021-12-08": today, "2021-12-09": _next_day(today, folder / "tomorrow.csv")}
        market = ("--weights", source / "weights.csv", "--index", setting.index, "--rate", "0")
        models = [folder / f"{date}.json" for date in days]

        def both(work: str, targets: tuple[int, int], runs: list[tuple]) -> Iterator[Row]:
            shutil.rmtree(folder / "cache", ignore_errors=True)
            for when, target, run in zip(("first run", "next day"), targets, runs, strict=True):
                timing = _run(folder, *run)
                yield in_units(f"{work}, {when}, in {timing.result}", timing, unit, target)

        def priced(trades: str, *flags: str) -> list[tuple]:
            (folder / "trades.toml").write_text(trades)
            return [("price", model, folder / "trades.toml", *flags) for model in models]

        yield Row("`--help`", _run(folder, "--help"))
        runs = [
            ("calibrate", quotes, *market, "--date", date, "--out", model)
            for (date, quotes), model in zip(days.items(), models, strict=True)
        ]
        yield from both("`calibrate`", (30, 7), runs)
        runs = priced(_trades(five, _EUROPEAN), "--greeks")
        yield from both("`price --greeks` of a European", (55, 8), runs)
        runs = priced(_note([five[0], *five[2:4]]), *_NOTE_GREEKS)
        yield from both("A worst-of note's deltas, vegas and errors", (200, 35), runs)
        runs = priced(book_of_every_kind(five), "--greeks")
        yield from both("`price --greeks` of every kind of product", (250, 35), runs)


def readme_rows(setting: Setting) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model, terms = folder / "chains.json", ("--date", "2026-01-16", "--rate", "0.03")
        market = (folder / "chains.csv", "--weights", folder / "weights.csv", "--index", "INDEX")
        market += ("--history", folder / "history.csv")
        runs = [
            ("demo", "--folder", folder),
            ("calibrate", *market, *terms, "--exercise", "european", "--out", model),
            ("price", model, folder / "note.toml", *_NOTE_GREEKS),
        ]
        times = [_run(folder, *run).seconds for run in runs]
        work = f"The README's three commands: {' + '.join(f'{time:.0f}' for time in times)} s"
        yield in_units(work, Timing(sum(times)), setting.unit, 250)


def sp500_rows(setting: Setting) -> Iterator[Row]:
    """The raw chains of SPY and its members, from the files to a saved model and three notes."""
    if setting.data is None:
        return
    source = setting.data / "sp500_2026-07-10"
    with tempfile.TemporaryDirectory() as name:
        folder, unit = Path(name), setting.unit
        model, trades = folder / "spy.json", folder / "trades.toml"
        calibrate = (
            "calibrate", source / "chains.csv.gz", "--weights", source / "weights_SPY.csv",
            "--index", "SPY", "--date", "2026-07-10", "--rate", "0.04", "--exercise", "american",
            "--proxy-missing", "--history", source / "closes.csv.gz", "--out", model,
        )  # fmt: skip
        yield _second_run("`calibrate` of the raw S&P 500", folder, calibrate, unit, 300)
        threes = ["NVDA", "TSLA", "AMD"], ["JPM", "XOM", "AAPL"], ["MSFT", "AMZN", "KO"]
        trades.write_text("".join(map(_note, threes)))
        price = ("price", model, trades, *_NOTE_GREEKS)
        yield _second_run("Three worst-of notes on its names", folder, price, unit, 150)


def book_of_every_kind(names: Sequence[str]) -> str:
    return _trades(names, _EVERY_KIND)


def _second_run(work: str, folder: Path, arguments: tuple, unit: float, most: float) -> Row:
    first, second = _run(folder, *arguments), _run(folder, *arguments)
    work += f", second run, in {second.result} ({first.result} at first)"
    return in_units(work, second._replace(first=first.seconds), unit, most)


def _run(folder: Path, *arguments: object) -> Timing:
    """Time a command. The timing's result is its peak memory, in words."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "elvjax", *map(str, arguments)],
        env=os.environ | {"ELVJAX_CACHE_DIR": str(folder / "cache")},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        assert process.stderr is not None
        messages = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(messages)
    return Timing(time.perf_counter() - start, result=f"{usage.ru_maxrss / 2**20:.1f} GB")


def _trades(names: Sequence[str], kinds: dict[str, str]) -> str:
    common = f'basket = "{",".join(names)}"\nexpiry = "1y"\n'
    return "".join(f'[[trade]]\nproduct = "{k}"\n{common}{v}' for k, v in kinds.items())


def _note(names: Sequence[str]) -> str:
    """The README's note, on other names."""
    return NOTE.replace("S01,S02,S03", ",".join(names)).replace('"note"', f'"{names[0]}"')


def _next_day(quotes: Path, out: Path) -> Path:
    """The same quotes with every vol 1% higher, less five of them."""
    with quotes.open(newline="") as stream:
        table = list(csv.DictReader(stream))
    gone = set(np.random.default_rng(0).choice(len(table), 5, replace=False).tolist())
    with out.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(table[0]))
        writer.writeheader()
        for at, row in enumerate(table):
            moved = {key: 1.01 * float(cell) for key, cell in row.items() if "vol" in key and cell}
            writer.writerows([] if at in gone else [row | moved])
    return out
