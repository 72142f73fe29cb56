"""A book's risk added up, and the delta that holds vols at their strikes."""

import dataclasses

import numpy as np
import pytest

import elvjax as elv

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")
PUT = elv.European(basket={"S01": 2, "S02": 1}, type="put", strike="95%", expiry="1y")


def test_a_books_deltas_and_vegas_add_up(small_fit):
    model, short = small_fit.model, dataclasses.replace(PUT, expiry="6m", notional=-3)
    book = elv.price_book(model, [PUT, short, {"product": "typo"}], greeks="delta,vega")
    first, second, risk = book[0].greeks, book[1].greeks, book.risk
    assert risk.delta["S01"] == pytest.approx(first.delta["S01"] + second.delta["S01"])
    assert risk.cash_delta["S02"] == pytest.approx(risk.delta["S02"] * model.spots[1])
    for ticker in ("S01", "INDEX"):
        assert risk.vega[ticker] == pytest.approx(first.vega[ticker] + second.vega[ticker])
        assert sum(risk.vega_by_expiry[ticker].values()) == pytest.approx(risk.vega[ticker])
    assert risk.vega_by_expiry["S01"]["6m"] < 0 < risk.vega_by_expiry["S01"]["1y"]
    assert "vega 6m" in risk.to_frame()


def test_a_stocks_sticky_strike_delta_is_blacks_at_its_own_vol(small_fit):
    skewed = elv.with_kernel(small_fit.model, elv.Gaussian(0.3))
    put = elv.European(basket="S01", type="put", strike="90%", expiry="1y")
    for model in (small_fit.model, skewed):
        smile = elv.smile(model, "S01", "1y", moneyness=0.9)
        terms = {"rate": 0.03, "yields": {"S01": 0.03 - np.log(smile.forward / smile.spot)}}
        flat = elv.lognormal_model({"S01": smile.spot}, smile.vols[0], **terms)
        wanted = elv.greeks(flat, put, "delta").delta["S01"]
        found = elv.greeks(model, put, "delta,sticky_strike_delta")
        assert found.sticky_strike_delta["S01"] == pytest.approx(wanted, rel=0.01)
        assert found.delta["S01"] > 0.98 * wanted


@pytest.mark.slow
def test_a_baskets_sticky_strike_deltas_match_refits(small_market, small_fit):
    spot = sum(count * small_market.spots[name] for name, count in PUT.basket.items())
    put = dataclasses.replace(PUT, strike=0.95 * spot)
    found = elv.greeks(small_fit.model, put, "sticky_strike_delta").sticky_strike_delta

    def value(ticker, factor):
        slices = tuple(
            dataclasses.replace(part, forward=part.forward * factor)
            if part.ticker == ticker
            else part
            for part in small_market.slices
        )
        spots = {**small_market.spots, ticker: small_market.spots[ticker] * factor}
        market = elv.Market(spots, slices, small_market.indices, small_market.curve)
        return elv.price(elv.calibrate(market).model, put).value

    for ticker in ("S01", "INDEX"):
        wanted = (value(ticker, 1.005) - value(ticker, 0.995)) / (0.01 * small_market.spots[ticker])
        assert found[ticker] == pytest.approx(wanted, rel=0.1 if ticker == "INDEX" else 0.02)
