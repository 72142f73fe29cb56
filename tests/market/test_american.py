"""Prices made by QuantLib from known vols must give those vols back, within 0.05 points."""

import datetime

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import elvjax as elv
from tests.market.synthetic import read, true_vol

TODAY = datetime.date(2026, 7, 10)
DAYS = (30, 91, 365, 730)
QUARTERLY = tuple((28 + 91 * n, 0.8) for n in range(9))
# The first falls three days before an expiry, where a lattice is at its worst.
ANNUAL = ((88, 4.0), (453, 4.0))


def american_chain(rate, dividend_yield, dividends, level, expiries=DAYS, smile=true_vol):
    today, basis = ql.Date.from_date(TODAY), ql.Actual365Fixed()

    # QuantLib's curves count whole days, so time runs slower to make a dividend's drop sudden.
    slow = 10 if dividends else 1

    def flat(value):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, value / slow, basis))

    def kept(until):
        due = [cash * np.exp(-rate * day / 365) for day, cash in dividends if day <= until]
        return 1 - sum(due) / 100

    def payouts():
        """A stock that is its forward times a martingale has a dividend curve that steps down."""
        if not dividends:
            return flat(dividend_yield)
        points = [(0, 1.0), (1000 * slow, kept(1000))]
        for day, _ in dividends:
            points += [(day * slow - 1, kept(day - 1)), (day * slow, kept(day))]
        dates, factors = zip(*((today + day, share) for day, share in sorted(points)), strict=True)
        return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, factors, basis))

    rows = []
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        for days in expiries:
            years = days / 365
            forward = 100 * kept(days) * np.exp((rate - dividend_yield) * years)
            for score in (-2.0, -1.0, -0.4, -0.1, 0.3, 1.0, 2.0):
                strike = forward * np.exp(score * level * np.sqrt(years))
                vol = float(smile(np.log(strike / forward), years, level))
                surface = ql.BlackConstantVol(today, ql.NullCalendar(), vol / slow**0.5, basis)
                process = ql.BlackScholesMertonProcess(
                    ql.QuoteHandle(ql.SimpleQuote(100.0)),
                    payouts(),
                    flat(rate),
                    ql.BlackVolTermStructureHandle(surface),
                )
                for side, kind in (("call", ql.Option.Call), ("put", ql.Option.Put)):
                    payoff = ql.PlainVanillaPayoff(kind, strike)
                    exercise = ql.AmericanExercise(today, today + days * slow)
                    option = ql.VanillaOption(payoff, exercise)
                    option.setPricingEngine(
                        ql.FdBlackScholesVanillaEngine(process, max(days * slow, 2000), 200)
                        if dividends
                        else ql.QdFpAmericanEngine(process)
                    )
                    rows.append(("AAA", f"{days}d", strike, side, option.NPV(), forward, vol))
    return pd.DataFrame(rows, columns=["ticker", "expiry", "strike", "type", "price", "F", "made"])


def worst_error(market, made):
    vols = dict(zip(made.strike, made.made, strict=True))
    assert sum(len(part.strikes) for part in market.slices) == len(vols)
    return max(abs(p.vols - [vols[strike] for strike in p.strikes]).max() for p in market.slices)


@pytest.mark.parametrize("yield_given", [True, False])
@pytest.mark.parametrize(
    ("rate", "dividend_yield", "level"), [(0.05, 0.015, 0.2), (0.02, 0.06, 0.4), (0.06, 0.0, 0.3)]
)
def test_vols_come_back_with_a_yield(rate, dividend_yield, level, yield_given):
    made = american_chain(rate, dividend_yield, (), level)
    quotes = made.drop(columns="F").assign(dividend_yield=dividend_yield if yield_given else None)
    market = read(quotes, rate=rate, exercise="american")
    assert worst_error(market, made) < 5e-4
    # Read as European, the same prices are far out: the check can fail.
    european = read(made, rate=rate).slices[-1]
    assert abs(european.vols - true_vol(european.log_moneyness, 2.0, level)).max() > 5e-3


def read_with_cash(made, dividends):
    cash = pd.DataFrame(
        [("AAA", TODAY + datetime.timedelta(day), amount) for day, amount in dividends],
        columns=["ticker", "ex_date", "amount"],
    )
    return read(made.drop(columns="F"), date=TODAY, dividends=cash, exercise="american")


@pytest.mark.parametrize("dividends", [QUARTERLY, ANNUAL])
def test_vols_come_back_with_cash_dividends(dividends):
    made = american_chain(0.04, 0.0, dividends, 0.3)
    market = read_with_cash(made, dividends)
    assert worst_error(market, made) < 5e-4
    assert [part.forward for part in market.slices] == pytest.approx(made.F.unique(), rel=1e-12)


def test_the_grid_reprices_fitted_quotes_that_expire_just_after_an_ex_date():
    """The smile is flat, so that only the models of dividends could differ."""
    dividends = ((88, 2.0),)
    made = american_chain(0.04, 0.0, dividends, 0.3, (91,), lambda k, years, level: level)
    model = elv.calibrate(read_with_cash(made, dividends), correlation=0).model
    for quote in made.itertuples():
        trade = elv.American(basket="AAA", type=quote.type, strike=quote.strike, expiry=91 / 365)
        assert elv.price(model, trade).value == pytest.approx(quote.price, rel=2e-3, abs=1e-3)


def test_a_spread_of_prices_is_stripped_to_the_spread_of_vols():
    made = american_chain(0.05, 0.015, (), 0.3)
    puts = made[(made.type == "put") & (made.strike < made.F)]
    spread = puts.assign(bid=0.97 * puts.price, ask=1.03 * puts.price).drop(columns="price")
    both, bids = (
        read(quotes, rate=0.05, exercise="american").slices
        for quotes in (spread, puts.assign(price=spread.bid))
    )
    for with_spread, alone in zip(both, bids, strict=True):
        assert with_spread.bid_vols == pytest.approx(alone.vols, abs=5e-4)


def test_puts_alone_serve_in_the_money_too():
    made = american_chain(0.05, 0.015, (), 0.3)
    puts = made[(made.type == "put") & (made.strike < 1.15 * made.F)]
    assert worst_error(read(puts, rate=0.05, exercise="american"), puts) < 5e-4
