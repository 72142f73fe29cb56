"""How closely joint paths agree with the model, for the table of docs/dynamics.md.

python -m experiments.joint_paths DATA_FOLDER
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import elvjax as elv

DOW_CASES = [("UNH GS MSFT", 1.0), ("UNH GS MSFT", 2.0), ("M09 M14 M27", 2.0)]
DIA_CASES = [("JPM CAT MSFT", 1.0), ("KO NVDA CVX", 1.0)]


def show(model: elv.Model, cases: list[tuple[str, float]]) -> None:
    """A row of largest errors, over both dates, for the worst-of on each set of names."""
    for names, years in cases:
        fit = elv.path_fit(model, dict.fromkeys(names.split(), 1.0), years, underlying="worst-of")
        members = 100 * np.abs(list(fit.member_errors.values())).max()
        basket, puts = (
            100 * np.abs(fit.basket_errors).max(),
            1e4 * np.abs(fit.worst_of_errors).max(),
        )
        bounded = fit.at_lower_bound + fit.at_upper_bound
        print(
            f"| {names} | {years:g} | {members:.2f} | {basket:.2f} | {puts:.0f} | "
            f"{fit.vol_factor:.2f} | {bounded:.0%} |",
            flush=True,
        )


def main(data: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    warnings.simplefilter("ignore", elv.ElvWarning)
    dow, dia = data / "dow_2021-12-08", data / "dia_2026-07-10"
    market = elv.read_market(dow / "quotes.csv", dow / "weights.csv", "DJX", rate=0)
    show(elv.calibrate(market).model, DOW_CASES)
    market = elv.read_market(
        dia / "chains.csv", dia / "weights.csv", "DIA", date="2026-07-10", rate=0.04,
        exercise="american",
    )  # fmt: skip
    show(elv.calibrate(market).model, DIA_CASES)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
