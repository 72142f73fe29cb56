"""What the cleaning drops from two raw markets, and how long it takes.

    python -m experiments.cleaning --data ../shared/data

Each market is read twice, and the second reading is timed, so that compiling is left out.
"""

import argparse
import time
import warnings
from pathlib import Path

import jax

import elvjax as elv

MARKETS = {
    "DIA": ("dia_2026-07-10", "chains.csv", "weights.csv"),
    "SPY": ("sp500_2026-07-10", "chains.csv.gz", "weights_SPY.csv"),
}


def read(data: Path, index: str) -> tuple[elv.Market, float]:
    """The market, and the processor seconds from the stage that implies the forwards to the end."""
    folder, quotes, weights = MARKETS[index]
    began: dict[str, float] = {}

    def note(stage: str, done: int, total: int) -> None:
        began.setdefault(stage, time.process_time())

    market = elv.read_market(
        data / folder / quotes,
        data / folder / weights,
        index,
        date="2026-07-10",
        rate=0.04,
        exercise="american",
        proxy_missing=True,
        progress=note,
    )
    return market, time.process_time() - began["Implying the forwards"]


def main(data: Path) -> None:
    warnings.simplefilter("ignore", elv.ElvWarning)
    for index in MARKETS:
        read(data, index)
        market, seconds = read(data, index)
        print(f"{index}: {seconds:.1f} s; {len(market.dividends)} tickers have implied dividends")
        print(market.screening(), end="\n\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    parser = argparse.ArgumentParser(description="What the cleaning drops, and how long it takes.")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    main(parser.parse_args().data)
