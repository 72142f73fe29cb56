"""How far kernels that fit the same index disagree on a barrier option on five of its members.

    python -m experiments.kernel_risk [--small] [--dow DIR]

The market is synthetic unless DIR holds the paper's Dow quotes. The Gaussian kernel cannot fit an
index's skew, and is here for scale.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import elvjax as elv
from paper_repro import read_dow

KERNELS = ("regimes", "merton", "stochastic-vol", "gaussian")
CONTRACTS: dict[str, dict[str, Any]] = {
    "call, out at 120%": {"type": "call", "barrier": "120%", "knock": "up-and-out"},
    "call, out at 140%": {"type": "call", "barrier": "140%", "knock": "up-and-out"},
    "put, out at 70%": {"type": "put", "barrier": "70%", "knock": "down-and-out"},
}


def main(small: bool = False, dow: Path | None = None) -> dict[str, list[float]]:
    """By kernel: the index's error at its worst expiry, and each price in percent of the spot."""
    market = read_dow(dow) if dow else elv.synthetic_market(expiries=("3m", "6m", "1y"))
    basket = dict.fromkeys(market.members[:5], 1.0)
    spot = sum(market.spots[name] for name in basket)
    options = [
        elv.Barrier(basket=basket, strike="100%", expiry=1.0, **c) for c in CONTRACTS.values()
    ]
    print("One-year options at the money, in percent of the spot; index error in vol points")
    print(f"{'':16}{'index rms':>10}" + "".join(f"{name:>20}" for name in CONTRACTS))
    rows = {}
    for kernel in KERNELS[:1] if small else KERNELS:
        with warnings.catch_warnings():
            # The first column tells of a poor fit, and no kernel here has sectors.
            warnings.simplefilter("ignore", elv.ElvWarning)
            fit = elv.calibrate(market, kernel=kernel)
            prices = [100 * float(elv.price(fit.model, option).value) / spot for option in options]
        error = 100 * max(part.rms for part in fit.indices if part.quotes.years <= 1)
        print(f"{kernel:16}{error:10.2f}" + "".join(f"{price:20.3f}" for price in prices))
        rows[kernel] = [error, *prices]
    skewed = np.array([row[1:] for kernel, row in rows.items() if kernel != "gaussian"])
    spreads = 100 * np.ptp(skewed, axis=0) / skewed[0]
    print(f"{'range, without gaussian':26}" + "".join(f"{spread:19.1f}%" for spread in spreads))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run, with one kernel")
    parser.add_argument("--dow", type=Path, metavar="DIR", help="as for python -m paper_repro")
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    main(**vars(parser.parse_args()))
