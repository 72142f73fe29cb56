"""The commands as a user waits for them, from an empty compilation cache."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import elvjax as elv
from experiments.benchmarks.measure import Row, Timing, in_units
from experiments.benchmarks.setting import Setting


def rows(setting: Setting) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if setting.dow is None:
            elv.write_synthetic(elv.synthetic_market(), folder)
        source, model, trades = setting.dow or folder, folder / "model.json", folder / "trades.toml"
        basket = json.dumps(",".join(setting.five))
        trades.write_text(
            f'[[trade]]\nproduct = "european"\nbasket = {basket}\ntype = "call"\n'
            'strike = "100%"\nexpiry = "1y"\n'
        )

        def run(*arguments: object) -> Timing:
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "elvjax", *map(str, arguments)],
                env=os.environ | {"ELVJAX_CACHE_DIR": str(folder / "cache")},
                check=True,
                capture_output=True,
            )
            return Timing(time.perf_counter() - start)

        calibrate = ("calibrate", source / "quotes.csv", "--weights", source / "weights.csv")
        calibrate += ("--index", setting.index, "--out", model)
        yield Row("`--help`", run("--help"))
        yield in_units("`calibrate`, first run", run(*calibrate), setting.unit, 100)
        yield in_units("`calibrate`, second run", run(*calibrate), setting.unit, 25)
        yield Row("`price` of a European, first run", run("price", model, trades))
        yield in_units("`price`, second run", run("price", model, trades), setting.unit, 10)
        for which in ("first", "second"):
            yield Row(f"`price --greeks`, {which} run", run("price", model, trades, "--greeks"))
