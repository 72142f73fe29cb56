"""Three real notes on NDX, RUT and SPX, under local vol and with the vol factor.

    python -m experiments.index_notes DIR

DIR holds `notes.csv`, with the notes' terms and their issuers' values, and `svi.csv`, with the
indices' smiles of one day. Those are carried to each note's pricing date by tenor and moneyness.
Payments are discounted at Treasury rates, with no funding spread.
"""

import datetime
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import elvjax as elv

VOL_FACTORS = (0.0, 0.5)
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
                elv.Slice(ticker, years, f"{years:.4f}", forward, strikes, vols, none, none)
            )
    years, discounts = np.asarray(smiles[smiles["ticker"] == "SMH"][["years", "discount"]]).T
    curve = elv.RateCurve(years, -np.log(discounts) / years)
    matrix = np.eye(3)
    matrix[np.triu_indices(3, 1)] = [float(x) for x in note.corr_12_13_23.split(";")]
    day = datetime.date.fromisoformat(note.pricing_date)
    market = elv.Market(dict.fromkeys(tickers, 1.0), tuple(slices), curve=curve, date=day)
    return elv.calibrate(market, correlation=np.maximum(matrix, matrix.T)).model


def product_of(note: Any, may_call: bool = True) -> elv.Autocallable:
    """The note as its term sheet has it or, unless `may_call`, without the issuer's right."""
    by_issuer = note.call == "issuer"
    has_call = may_call or not by_issuer
    return elv.Autocallable(
        basket=note.underlyings.replace(";", ","),
        underlying="worst-of",
        notional=1000,
        start=note.pricing_date,
        expiry=note.observations.split(";")[-1],
        observations=note.observations,
        payments=note.payments,
        coupon=note.coupon / 1000,
        coupon_barrier=note.coupon_barrier,
        autocall="none" if by_issuer else note.autocall_level,
        issuer_calls=note.payments if by_issuer and may_call else None,
        no_call=(note.first_call_observation - 1) * has_call,
        knock_in=note.knock_in,
        monitoring=note.knock_in_watch,
    )


def main(folder: Path) -> None:
    smiles = pd.read_csv(folder / "svi.csv")
    notes: Any = pd.read_csv(folder / "notes.csv", index_col="id")
    print(
        "| Note | Issuer's value | Reference | Local vol | Vol factor 0.5 |\n|---|---|---|---|---|"
    )
    for name, note in notes.iterrows():
        model = model_of(smiles, note)
        rows = [(name, note.issuer_value, note.their_local_vol, True)]
        rows += [(f"{name}, no call", "", note.their_no_call, False)] * (note.call == "issuer")
        for *cells, may_call in rows:
            trade = product_of(note, may_call)
            cells += [f"{elv.price(model, trade, vol_factor=x).value:.1f}" for x in VOL_FACTORS]
            print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    warnings.simplefilter("ignore", elv.ElvWarning)
    main(Path(sys.argv[1]))
