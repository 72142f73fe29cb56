"""Under which of the settings that the paper leaves unsaid does its Table 9 reproduce?

    python -m experiments.asian_settings --dow DIR [--small]

For each expiry, number of fixings and correlation without jumps, it prints how far the prices'
differences lie from the printed ones, in rms over the table's seven strikes or barriers.
"""

import argparse
import itertools
from pathlib import Path

import jax
import numpy as np

import elvjax as elv
from paper_repro import read_dow
from paper_repro.assumptions import Assumptions
from paper_repro.dow import Dow
from paper_repro.exotics import option, values
from paper_repro.results import printed

YEARS, FIXINGS = (1 / 12, 2 / 12, 0.25, 0.5, 1.0, 2.0), (4, 24)
CORRELATIONS = ("at-the-money", "table-7", "0.5")


def main(dow: Path, small: bool = False) -> dict[tuple[str, float, str], float]:
    market, theirs = read_dow(dow), printed(9)
    models = {rule: Dow(market, Assumptions(no_jump_correlation=rule)) for rule in CORRELATIONS}
    with_jumps, misses = models["table-7"].as_printed, {}
    kinds = [("asian", count) for count in FIXINGS[: 2 - small]] + [("barrier", 1)]
    print(f"{'rms miss':20}{'years':>6}{'print':>7}", *(f"{rule:>13}" for rule in CORRELATIONS))
    for (kind, fixings), years in itertools.product(kinds, YEARS[2::3] if small else YEARS):
        assumed = Assumptions(asian_years=years, barrier_years=years, fixings=fixings)
        rows = [row for row in theirs.rows if row.startswith(kind)]
        trades, wanted = (
            [option(assumed, kind, float(r.split()[1])) for r in rows],
            theirs.array(rows),
        )

        def prices(model: elv.Model, trades: list[elv.Product] = trades) -> np.ndarray:
            return values(model, trades, paths=2**15)[:, None]

        name, jumping = f"asian, {fixings} fixings" if kind == "asian" else kind, prices(with_jumps)
        for rule, one in models.items():
            misses[name, years, rule] = _rms(prices(one.without_jumps) - jumping - wanted)
        cells = (f"{misses[name, years, rule]:13.3f}" for rule in CORRELATIONS)
        print(f"{name:20}{years:6.2f}{_rms(wanted):7.3f}", *cells, flush=True)
    return misses


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dow", type=Path, required=True, metavar="DIR", help="as for paper_repro")
    parser.add_argument("--small", action="store_true", help="a quick run, on fewer settings")
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    main(**vars(parser.parse_args()))
