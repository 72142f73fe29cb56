"""A synthetic market as the plain files that the commands read."""

import datetime
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from elvjax.io.own_files import replacing
from elvjax.io.writing import FilePath, make_folder, write_csv
from elvjax.market.expiry import DAYS_A_YEAR, to_date
from elvjax.market.synthetic.market import SyntheticMarket
from elvjax.numerics.black import black_price

# A chain's bid and ask lie this share of the price, and a cent, on each side of it.
_HALF_SPREAD = 0.01


def write_synthetic(
    market: SyntheticMarket, folder: FilePath, date: datetime.date | str | None = None
) -> None:
    """Write quotes.csv and weights.csv, and with sectors history.csv and correlation.csv.

    With a `date`, also write chains.csv: the same quotes as the bids and asks of European calls and
    puts on that day. The files hold no rate: give the market's with `--rate`. Only files that
    an earlier call wrote, and that are unchanged, are replaced.
    """
    make_folder(folder := Path(folder).expanduser())
    names = ["quotes", "weights"] + ["chains"] * (date is not None)
    names += ["history", "correlation"] * bool(market.sectors)
    with replacing(*(folder / f"{name}.csv" for name in names)):
        _write_tables(market, folder, date)


def _write_tables(market: SyntheticMarket, folder: Path, date: datetime.date | str | None) -> None:
    write_csv(
        folder / "quotes.csv",
        ("ticker", "expiry", "strike", "vol", "bid_vol", "ask_vol"),
        (
            (part.ticker, part.label, *quote)
            for part in market.slices
            for quote in np.array(
                [part.strikes, part.vols, part.bid_vols, part.ask_vols]
            ).T.tolist()
        ),
    )
    if date is not None:
        header = ("Symbol", "Expiration", "Strike", "Type", "Bid", "Ask")
        write_csv(folder / "chains.csv", header, _chain_rows(market, to_date(date)))
    ((index, shares),) = market.indices.items()
    members = [(name, shares[name], market.spots[name], market.yields[name]) for name in shares]
    write_csv(
        folder / "weights.csv",
        ("ticker", "shares", "spot", "dividend_yield"),
        [*members, (index, None, market.spots[index], None)],
    )
    if market.sectors:
        history, matrix = market.history(), market.correlation()
        days = zip(history.dates, history.closes.round(4).tolist(), strict=True)
        write_csv(folder / "history.csv", ("date", *shares), ((day, *row) for day, row in days))
        rows = zip(shares, matrix.values.round(6).tolist(), strict=True)
        write_csv(folder / "correlation.csv", ("", *shares), ((name, *row) for name, row in rows))


def _chain_rows(market: SyntheticMarket, date: datetime.date) -> Iterator[tuple]:
    """A call and a put at every quoted strike, to the cent. Expiries move to the nearest day."""
    for part in market.slices:
        days = round(DAYS_A_YEAR * part.years)
        expiry = (date + datetime.timedelta(days)).isoformat()
        discount = np.exp(-float(market.curve.rates[0]) * part.years)
        for side in ("Call", "Put"):
            values = black_price(part.forward, part.strikes, part.years, part.vols, side == "Call")
            for strike, price in zip(part.strikes, discount * np.asarray(values), strict=True):
                half = _HALF_SPREAD * price + 0.01
                quote = f"{max(price - half, 0):.2f}", f"{price + half:.2f}"
                yield part.ticker, expiry, float(strike), side, *quote
