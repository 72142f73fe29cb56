"""Synthetic option chains with known forwards and vols, priced without elvjax."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr

import elvjax as elv

RATE = 0.04
YEARS = (0.1, 0.25, 0.5, 1.0, 2.0)


def true_vol(log_moneyness, years, level=0.25):
    score = log_moneyness / (level * np.sqrt(years))
    return level * (1 - 0.1 * score + 0.12 * (np.sqrt(1 + score**2) - 1))


def black(forward, strike, years, vol, side):
    deviation = vol * np.sqrt(years)
    d = np.log(forward / strike) / deviation + deviation / 2
    sign = 1 if side == "call" else -1
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))


def chain(ticker="AAA", spot=100.0, dividend_yield=0.015, years=YEARS, strikes=None, level=0.25):
    """European calls and puts with spreads of 2% and a cent. A bid under a cent is zero."""
    rows = []
    for time in years:
        forward = spot * np.exp((RATE - dividend_yield) * time)
        for strike in np.arange(50.0, 181.0, 2.5) * spot / 100 if strikes is None else strikes:
            vol = true_vol(np.log(strike / forward), time, level)
            for side in ("call", "put"):
                price = np.exp(-RATE * time) * black(forward, strike, time, vol, side)
                half = 0.005 + 0.01 * price
                rows.append((ticker, time, strike, side, max(price - half, 0.0), price + half))
    return pd.DataFrame(rows, columns=["ticker", "expiry", "strike", "type", "bid", "ask"])


def read(quotes, weights=None, index=None, **options):
    """`read_market` with the usual settings. Its warnings are left in `Market.warnings`."""
    settings = {"rate": RATE, "exercise": "european"} | ({"spot": 100} if weights is None else {})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", elv.ElvWarning)
        return elv.read_market(quotes, weights, index, **settings | options)


def worst_vol_error(market, level=0.25):
    return max(
        abs(part.vols - true_vol(part.log_moneyness, part.years, level)).max()
        for part in market.slices
    )


def forward_errors(market, spot=100.0, dividend_yield=0.015):
    return np.array(
        [p.forward / spot / np.exp((RATE - dividend_yield) * p.years) - 1 for p in market.slices]
    )


def stale(market):
    return {(q.expiry, q.strike, q.side) for q in market.dropped if q.reason.startswith("stale")}
