"""How much two real notes on NDX, RUT and SPX hang on the vol factor, beside their issuers' values.

    python -m experiments.index_notes DIR

DIR holds `notes.csv`, with the notes' terms, and `svi.csv`, with the indices' smiles of one day.
Those are carried to each note's pricing date by tenor and moneyness. Payments are taken to fall on
their observations, and are discounted at Treasury rates.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import elvjax as elv

NOTES, VOL_FACTORS = ("N4", "N5"), (0.0, 0.25, 0.5, 0.75)
_SMILES_DATE = "2026-10-09"


def _years(dates: Any, today: str) -> np.ndarray:
    return (np.array(list(dates), "datetime64[D]") - np.datetime64(today)).astype(float) / 365


def model_of(smiles: Any, note: Any) -> elv.Model:
    """The indices at spots of 1, fitted to their SVI smiles, at the note's own correlations."""
    smiles = smiles.assign(years=_years(smiles["expiry"], _SMILES_DATE))
    tickers, slices = note.underlyings.split(";"), []
    for ticker in tickers:
        for row in smiles[smiles["ticker"] == ticker].to_dict("records"):
            years, forward = row["years"], row["forward"] / row["spot"]
            k = np.linspace(-4, 2, 15) * 0.2 * np.sqrt(years)
            gaps, none = k - row["m"], np.full(len(k), np.nan)
            variances = row["a"] + row["b"] * (row["rho"] * gaps + np.hypot(gaps, row["sigma"]))
            strikes, vols = forward * np.exp(k), np.sqrt(variances / years)
            slices.append(
                elv.Slice(ticker, years, row["expiry"], forward, strikes, vols, none, none)
            )
    years, discounts = np.asarray(smiles[smiles["ticker"] == "SMH"][["years", "discount"]]).T
    curve = elv.RateCurve(years, -np.log(discounts) / years)
    matrix = np.eye(3)
    matrix[np.triu_indices(3, 1)] = [float(x) for x in note.corr_12_13_23.split(";")]
    market = elv.Market(dict.fromkeys(tickers, 1.0), tuple(slices), curve=curve)
    return elv.calibrate(market, correlation=np.maximum(matrix, matrix.T)).model


def product_of(note: Any) -> elv.Autocallable:
    dates, by_issuer = (
        _years(note.observations.split(";"), note.pricing_date),
        note.call == "issuer",
    )
    return elv.Autocallable(
        basket=note.underlyings.replace(";", ","),
        underlying="worst-of",
        notional=1000,
        expiry=dates[-1],
        observations=dates.tolist(),
        coupon=note.coupon / 1000,
        coupon_barrier=note.coupon_barrier,
        autocall="none" if by_issuer else note.autocall_level,
        issuer_calls=dates.tolist() if by_issuer else None,
        no_call=note.first_call_observation - 1,
        knock_in=note.knock_in,
        monitoring=note.knock_in_watch,
    )


def main(folder: Path) -> None:
    smiles = pd.read_csv(folder / "svi.csv")
    notes: Any = pd.read_csv(folder / "notes.csv", index_col="id")
    print("| Note | Issuer |", " | ".join(f"{size:g}" for size in VOL_FACTORS), "|")
    for name in NOTES:
        note = notes.loc[name]
        model, product = model_of(smiles, note), product_of(note)
        values = (elv.price(model, product, vol_factor=size).value for size in VOL_FACTORS)
        print(f"| {name} | {note.issuer_value} |", " | ".join(f"{x:.1f}" for x in values), "|")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    warnings.simplefilter("ignore", elv.ElvWarning)
    main(Path(sys.argv[1]))
