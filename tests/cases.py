"""Small models whose arrays have the same shapes, so that the tests share compiled programs."""

import csv
import dataclasses
import datetime

import equinox as eqx
import numpy as np

import elvjax as elv


def flat(spot=100.0, vol=0.2, rate=0.0, dividends=0.0):
    return elv.lognormal_model({"A": spot}, vol, rate=rate, yields={"A": dividends})


def skewed():
    marginal = elv.Sabr(alpha=0.2, beta=1.0, rho=-0.5, nu=0.6, years=1.0).marginal()
    kernel = elv.Gaussian(0.0)
    return elv.build_model({"A": 100.0}, {1.0: marginal}, kernel, rate=0.03, yields={"A": 0.01})


def pair(correlation=0.5, vols=(0.2, 0.3), spots=(100.0, 50.0), rate=0.03, dividends=(0.01, 0.0)):
    spots, yields = (dict(zip("AB", values, strict=True)) for values in (spots, dividends))
    return elv.lognormal_model(spots, vols, correlation, rate=rate, yields=yields)


def moved(model, **moves):
    """The model with some spots moved by the given amounts."""
    spots = [
        spot + moves.get(name, 0) for name, spot in zip(model.tickers, model.spots, strict=True)
    ]
    return eqx.tree_at(lambda m: m.spots, model, model.spots.at[:].set(spots))


def reference_rows(data, name):
    def cell(text):
        try:
            return float(text)
        except ValueError:
            return text or None

    with (data / "reference" / f"{name}.csv").open() as file:
        return [{key: cell(text) for key, text in row.items()} for row in csv.DictReader(file)]


def vol_errors(model, basket, years, count=9, **options):
    """The grid's vols less the quadrature's in basis points, from -2 to 2 standard deviations."""
    middle = elv.smile(model, basket, years, moneyness=1.0)
    strikes = middle.forward * np.exp(np.linspace(-2, 2, count) * middle.vols[0] * np.sqrt(years))
    calls = strikes >= middle.forward
    trades = [
        elv.European(basket=basket, type="call" if call else "put", strike=strike, expiry=years)
        for strike, call in zip(strikes, calls, strict=True)
    ]
    book = elv.price_book(model, trades, method="pde", **options)
    values = np.array([entry.price.value for entry in book]) / model.curve.discount(years)
    vols = elv.implied_vol(values, middle.forward, strikes, years, calls)
    return 1e4 * np.asarray(vols - elv.smile(model, basket, years, strikes=strikes).vols)


def next_day(market):
    """The market a day later, with higher vols, no first expiry, and a few strikes fewer."""
    first, slices = min(part.years for part in market.slices), []
    for at, part in enumerate(part for part in market.slices if part.years > first):
        kept = slice(at % 40 == 0, None)
        vols = {key: 1.01 * getattr(part, key)[kept] for key in ("vols", "bid_vols", "ask_vols")}
        slices.append(dataclasses.replace(part, strikes=part.strikes[kept], **vols))
    date = market.date and market.date + datetime.timedelta(days=1)
    return dataclasses.replace(market, slices=tuple(slices), date=date)
