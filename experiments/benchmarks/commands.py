"""The commands as a user waits for them: on an empty cache, and on the next day's quotes."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import elvjax as elv
from experiments.benchmarks.measure import Row, Timing, in_units
from experiments.benchmarks.setting import Setting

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
    with tempfile.TemporaryDirectory() as name:
        folder, unit = Path(name), setting.unit
        if setting.dow is None:
            elv.write_synthetic(elv.synthetic_market(), folder)
        source, model = setting.dow or folder, folder / "model.json"
        european = _trades(folder / "european.toml", list(setting.five), _EUROPEAN)
        today = source / "quotes.csv"
        tomorrow = _next_day(today, folder / "tomorrow.csv")
        market = ("--weights", source / "weights.csv", "--index", setting.index, "--out", model)

        yield Row("`--help`", _run(folder, "--help"))
        for when, quotes, date, targets in (
            ("empty cache", today, "2021-12-08", (25, 30)),
            ("next day", tomorrow, "2021-12-09", (6, 6)),
        ):
            timing = _run(folder, "calibrate", quotes, *market, "--date", date)
            yield in_units(f"`calibrate`, {when}", timing, unit, targets[0])
            timing = _run(folder, "price", model, european, "--greeks")
            yield in_units(f"`price --greeks` of a European, {when}", timing, unit, targets[1])
        book = _trades(folder / "book.toml", list(setting.five), _EVERY_KIND)
        timing = _run(folder, "price", model, book, "--greeks")
        yield in_units("`price --greeks` of every kind of product, first run", timing, unit, 200)
        yield Row("The same, second run", _run(folder, "price", model, book, "--greeks"))


def sp500_rows(setting: Setting) -> Iterator[Row]:
    """The raw chains of SPY and its members, from the files to a saved model and a price."""
    if setting.data is None:
        return
    source = setting.data / "sp500_2026-07-10"
    with tempfile.TemporaryDirectory() as name:
        folder, unit = Path(name), setting.unit
        model = folder / "spy.json"
        calibrate = (
            "calibrate", source / "chains.csv.gz", "--weights", source / "weights_SPY.csv",
            "--index", "SPY", "--date", "2026-07-10", "--rate", "0.04", "--exercise", "american",
            "--proxy-missing", "--history", source / "closes.csv.gz", "--out", model,
        )  # fmt: skip
        yield _second_run("`calibrate` of the raw S&P 500", folder, calibrate, unit, 300)
        ten = ["AAPL", "MSFT", "NVDA", "AMZN", "JPM", "XOM", "JNJ", "PG", "CAT", "NEE"]
        price = ("price", model, _trades(folder / "ten.toml", ten, _EUROPEAN), "--greeks")
        yield _second_run("`price --greeks` of ten of its names", folder, price, unit, 30)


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


def _trades(file: Path, names: list[str], kinds: dict[str, str]) -> Path:
    common = f'basket = "{",".join(names)}"\nexpiry = "1y"\n'
    file.write_text("".join(f'[[trade]]\nproduct = "{k}"\n{common}{v}' for k, v in kinds.items()))
    return file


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
