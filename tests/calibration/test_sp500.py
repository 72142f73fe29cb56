"""Sector funds as sub-baskets of SPY, on two expiries of the S&P 500's raw chains."""

import numpy as np
import pytest

import elvjax as elv
from experiments import index_vega, sector_funds

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

# Each fund's vol at the money, as the data's own notes give it.
QUOTED = np.array([[33.2, 16.2, 16.2, 21.4, 15.4, 16.0], [33.1, 17.4, 17.2, 20.5, 15.3, 17.0]]).T


@pytest.fixture(scope="module")
def sp500(data):
    folder = data / "sp500_2026-07-10"
    return sector_funds.read_cut(folder), folder / "closes.csv.gz"


@pytest.fixture(scope="module")
def spy_fit(sp500):
    return elv.calibrate(sector_funds.with_indices(sp500[0], ["SPY"]), history=sp500[1])


@pytest.mark.slow
@pytest.mark.heavy
def test_spy_and_the_closes_price_six_funds_that_were_never_seen(sp500, spy_fit):
    market, fit = sp500[0], spy_fit
    baskets = [market.indices[fund] for fund in sector_funds.FUNDS]
    errors = 100 * sector_funds.vols_at_the_money(fit.model, baskets) - QUOTED
    assert np.sqrt(np.mean(errors**2)) <= 2.3, errors
    assert max(sector_funds.index_errors(fit)) <= 1.5e-3


@pytest.mark.slow
@pytest.mark.heavy
def test_spy_and_six_funds_are_fitted_together(sp500):
    fit = elv.calibrate(sp500[0], history=sp500[1])
    assert max(sector_funds.index_errors(fit)) <= 2e-3
    assert sector_funds.share_inside(fit) >= 0.85


def assert_vegas_match_refits(fit, closes, expiries, tickers):
    trades, market, model = index_vega.puts(expiries), fit.market, fit.model
    vegas = [elv.greeks(model, trade, "vega").vega for trade in trades]
    bounds = np.where(np.array(expiries) < "2028", 0.1, 0.2)
    for ticker in tickers:
        found = np.array([vega[ticker] for vega in vegas])
        refitted = index_vega.refitted_vegas(market, ticker, trades, closes)
        assert np.all(np.abs(found / refitted - 1) <= bounds), (ticker, found, refitted)


@pytest.mark.slow
@pytest.mark.heavy
def test_pitfall_a_worst_of_puts_vega_to_spy_is_a_refits(sp500, spy_fit):
    assert_vegas_match_refits(spy_fit, sp500[1], sector_funds.EXPIRIES, ["SPY"])


@pytest.mark.slow
@pytest.mark.heavy
def test_vegas_on_the_whole_market_are_refits_at_nine_expiries(data):
    folder = data / "sp500_2026-07-10"
    market, closes = index_vega.read_whole(folder), folder / "closes.csv.gz"
    fit = elv.calibrate(market, history=closes)
    assert_vegas_match_refits(fit, closes, index_vega.EXPIRIES, ["SPY", "NVDA"])
