"""The forward curve against its closed forms, and as models and files hold it."""

import dataclasses
import datetime
import json

import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.market.dividends import Dividends
from elvjax.market.expiry import DayCount
from elvjax.market.forward_curve import NEVER, ForwardCurve
from elvjax.model.dates import Dates

RATE, YIELD = 0.05, 0.3
CASH = {"A": [(0.25, 1.0), (0.75, 2.0)], "B": [(0.5, 0.5), (0.75, 0.5)]}


@pytest.fixture(scope="module")
def model():
    spots = {"A": 100.0, "B": 50.0, "C": 20.0}
    return elv.lognormal_model(spots, 0.2, 0.5, rate=RATE, yields={"A": YIELD}, dividends=CASH)


def forward_of_a(years, spot=100.0, rate=RATE):
    carry = rate - YIELD
    paid = sum(cash * np.exp(carry * (years - t)) for t, cash in CASH["A"] if t <= years)
    return spot * np.exp(carry * years) - paid


def test_a_forward_grows_at_the_carry_and_drops_by_the_cash(model):
    curve, at = model.forwards, jax.jit(ForwardCurve.at)
    for years in (0.0, 0.1, 0.25, 0.6, 0.75, 3.0):
        assert at(curve, years, False)[0] == pytest.approx(forward_of_a(years), rel=1e-13)
    assert at(curve, 0.75, True) - at(curve, 0.75, False) == pytest.approx(np.array([2, 0.5, 0]))
    on_host = jax.device_get(curve).at(0.75)
    assert isinstance(on_host, np.ndarray)
    assert on_host == pytest.approx(np.asarray(at(curve, 0.75, False)), rel=1e-14)


def test_cash_does_not_scale_with_the_spot_and_earns_interest(model):
    slopes = jax.jit(jax.grad(lambda curve: curve.at(1.0)[0]))(model.forwards)
    assert slopes.spots[0] == pytest.approx(np.exp(RATE - YIELD))
    rho = (forward_of_a(1.0, rate=RATE + 1e-6) - forward_of_a(1.0, rate=RATE - 1e-6)) / 2e-6
    assert slopes.curve.rates[0] == pytest.approx(rho, rel=1e-7)


def test_as_time_passes_the_ex_dates_come_nearer(model):
    later = model.basket("A").aged(0.1)
    assert later.ex_dates.tolist() == pytest.approx([0.15, 0.65, NEVER, NEVER])
    assert later.forward(0.15, before=True) - later.forward(0.15) == pytest.approx(1.0)


def test_a_basket_has_the_ex_dates_of_its_holdings_up_to_its_horizon(model):
    assert model.ex_dates({"A": 1, "B": -1}).tolist() == [0.25, 0.5, 0.75]
    assert model.basket({"B": 1, "C": 1}, 0.6).ex_dates.tolist() == [0.5, NEVER, NEVER, NEVER]
    assert model.basket("C").ex_dates.shape == (0,)


@pytest.mark.parametrize("seed", range(5))
def test_a_fitted_curve_passes_through_its_quotes(seed):
    random = np.random.default_rng(seed)
    paid = [Dividends(np.sort(random.uniform(0, 3, 9)), random.uniform(0, 4, 9)) for _ in range(3)]
    curve = ForwardCurve.flat(np.full(3, 100.0), elv.RateCurve.flat(0.04), np.zeros(3), paid)
    years = np.sort(random.uniform(0.01, 3, (3, 6)))
    forwards = curve.at(years.T).T * np.exp(-random.uniform(-0.02, 0.3, (3, 1)) * years)
    fitted = curve.through(years, forwards)
    assert pytest.approx(forwards, rel=1e-13) == fitted.at(years.T).T
    first = fitted.ex_years[:, 0]
    assert fitted.at(first, True) - fitted.at(first) == pytest.approx(fitted.dividends[:, 0])


def one_name(years, forward, **fields):
    strikes, none = forward * np.array([0.95, 1.0, 1.05]), np.full(3, np.nan)
    part = elv.Slice("A", years, str(years), forward, strikes, np.full(3, 0.2), none, none)
    return elv.Market({"A": 100.0}, (part,), **fields)


def test_pitfall_one_months_dividend_is_not_repeated_every_month():
    two_years = one_name(1 / 12, 99.25).forward_curve().at(2.0)[0]
    assert 92 < two_years < 99.25
    assert two_years == pytest.approx(99.25 * 0.9925 ** (2 - 1 / 12))


@pytest.mark.parametrize(("years", "tail"), [(0.5, 0.02), (1.5, 0.1)])
def test_a_stated_yield_holds_after_the_last_quote_unless_quotes_span_a_year(years, tail):
    curve = one_name(years, 100 * np.exp(-0.1 * years), dividend_yields={"A": 0.02}).forward_curve()
    assert np.log(curve.at(3.0) / curve.at(4.0)) == pytest.approx([tail])


@pytest.mark.parametrize(("implied", "forward"), [(False, 95.0), (True, 95 * 0.95**2)])
def test_one_dividend_recurs_only_if_it_was_implied(implied, forward):
    paid = {"A": Dividends(np.array([0.4]), np.array([5.0]), implied)}
    assert one_name(1.0, 95.0, dividends=paid).forward_curve().at(3.0) == pytest.approx([forward])


@pytest.mark.parametrize("a_year", [2, 4, 12])
def test_a_stock_goes_on_paying_after_its_list_of_dividends_ends(a_year):
    dates = (np.arange(5 * a_year) + 0.5) / a_year
    cash = np.full(len(dates), 3 / a_year)

    def forwards(count, **fields):
        paid = {"A": Dividends(dates[:count], cash[:count])}
        curve = one_name(1.0, 97.0, dividends=paid, **fields).forward_curve()
        return np.array([curve.at(years)[0] for years in (1.0, 1 + 0.4 / a_year, 5.0)])

    assert forwards(a_year)[:2] == pytest.approx([97, 97])
    assert forwards(len(dates))[2] == pytest.approx(85)
    assert forwards(a_year)[2] == pytest.approx(85, abs=1.8)
    assert forwards(a_year, dividend_yields={"A": 0.0})[2] == pytest.approx(97)


def test_ex_dates_may_be_dates_and_amounts_traced():
    def forward(cash):
        paid = {"A": {"2027-01-15": 9.0, "2027-04-03": cash}}
        model = elv.lognormal_model({"A": 100.0}, 0.2, date="2027-03-01", dividends=paid)
        assert model.ex_years == ((33 / 365,),)
        return model.forwards.at(1.0)[0]

    assert jax.value_and_grad(forward)(2.4) == pytest.approx((97.6, -1.0))


@pytest.mark.parametrize(
    ("dividends", "message"),
    [
        ({"AA": [(0.5, 1.0)]}, "Did you mean 'A'"),
        ({"A": [(0.5, 101.0)]}, "worth more than its spot"),
        ({"A": [(0.5, -1.0)]}, "not an amount of cash"),
        ({"A": [(0.5, np.nan)]}, "not an amount of cash"),
        ({"A": 2.4}, "pairs of an ex-date and an amount"),
        ({"A": [("2027-04-03", 1.0)]}, "no valuation date"),
    ],
)
def test_bad_dividends_are_refused(dividends, message):
    with pytest.raises(elv.InputError, match=message):
        elv.lognormal_model({"A": 100.0}, 0.2, dividends=dividends)


def test_a_file_keeps_dividends_tails_and_times(model, tmp_path):
    settled = (datetime.datetime(2027, 3, 19, 9, 30),)
    day_count = DayCount(datetime.date(2027, 3, 1), datetime.time(10, 15), settled)
    dates = Dates.of(day_count, model.ex_years)
    timed = dataclasses.replace(model, dates=dates, tail_yields=model.yields[:, 0] / 3)
    elv.save(timed, path := tmp_path / "model.json")
    loaded = elv.load(path)
    assert loaded.day_count == timed.day_count
    assert loaded.ex_years == timed.ex_years
    assert loaded.forwards.at(2.0).tolist() == timed.forwards.at(2.0).tolist()

    document = json.loads(path.read_text())
    document["dividends"][0]["amounts"].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(elv.InputError, match=r"dividends\[0\].amounts"):
        elv.load(path)
