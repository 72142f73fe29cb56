"""Terms as term sheets write them: each has one reading, or is refused with its likely spelling."""

import datetime

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import elvjax as elv
from elvjax.engines.contract import Options, resolve
from elvjax.market.history import History

TODAY = datetime.date(2026, 7, 10)
NOTE = {"basket": "A", "expiry": "1y", "observations": 4, "coupon": "2%", "notional": 100}
QUARTERS = [0.25, 0.5, 0.75, 1.0]


def pair(spot=480.0, date=None):
    return elv.lognormal_model({"A": spot, "B": 100.0}, [0.3, 0.25], 0.5, rate=0.04, date=date)


def value(product, model=None, **options):
    return elv.price(model or pair(), product, **options).value


def note(**terms):
    return elv.Autocallable(**NOTE | terms)


def geared(**terms):
    return elv.Note(**{"basket": "A", "expiry": 1} | terms)


def asian(**terms):
    return elv.Asian(basket="A", type="call", strike="100%", expiry=1, fixings=4, **terms)


def put(**terms):
    return elv.European(**{"type": "put", "strike": "100%", "expiry": 1} | terms)


@pytest.mark.parametrize(
    ("make", "terms", "message"),
    [
        (note, {"coupon": 1}, '"1%"'),
        (note, {"coupon": 0.5}, '"0.5%"'),
        (note, {"final_coupon": 8}, '"8%"'),
        (geared, {"calls": 2, "call_price": 102}, '"102%"'),
        (geared, {"participation": 80}, '"80%"'),
        (geared, {"cap": 25}, '"25%"'),
        (geared, {"buffer": 10}, '"10%"'),
        (note, {"knock_in": 60, "coupon_barrier": 60}, '"60%"'),
        (note, {"knock_in": 0.6, "coupon_barrier": 0.6}, '"60%"'),
        (note, {"autocall": 100}, '"100%"'),
        (geared, {"knock_in": 70}, '"70%"'),
        (put, {"basket": "A", "strike": 0.95}, '"95%"'),
        (put, {"weights": "A=0.5,B=0.5", "strike": 95}, '"95%"'),
        (put, {"weights": "A=40,B=60"}, '"40%"'),
        (put, {"weights": "A=0.5,B=0.5", "underlying": "worst-of"}, "no effect"),
        (put, {"weights": "A=1", "basket": "A"}, "both"),
        (note, {"funding_spread": 80}, '"80bp"'),
        (note, {"funding_spread": 0.8}, '"0.8%"'),
        (note, {"knock_in": "60%", "knocked_in": True}, "`initial`.*`start`"),
        (note, {"memory": True, "missed_coupons": 2}, "`initial`.*`start`"),
        (asian, {"past_fixings": [400, 420]}, "`initial`.*`start`"),
        (note, {"strike": "80%"}, "`knock_in`"),
        (note, {"monitoring": "daily"}, "`knock_in`"),
        (note, {"autocall": "none", "no_call": 2}, "no effect"),
        (note, {"strike": 640, "knock_in": "60%"}, "`initial`"),
        (note, {"observations": QUARTERS, "expiry": "370d"}, "`payments`"),
        (note, {"payments": [0.26, 0.51]}, "2 dates for 4"),
        (note, {"payments": [0.2, 0.51, 0.76, 1.01]}, "before its observation"),
        (note, {"issuer_calls": [0.37]}, "which coupon"),
        (note, {"observations": "monthly", "coupon": [0.01, 0.02]}, "2 values for 12"),
        (geared, {"gearing": 1.25}, "no effect"),
        (geared, {"buffer": "10%", "protection": 1}, "no effect"),
        (geared, {"dual_directional": True}, "`buffer`"),
        (note, {"calendar": "NYS"}, "NYSE"),
        (note, {"start": "2026-08-03"}, "forward start"),
        (note, {"start": "2026-01-02"}, "close of A on 2026-01-02.*closes"),
        (note, {"observations": ["2026-04-10", "2027-07-10"]}, "`observations`.*`start`"),
    ],
)
def test_a_term_with_two_readings_or_none_is_refused(make, terms, message):
    with pytest.raises(elv.InputError, match=message):
        resolve(pair(date=TODAY), make(**terms), Options())


def test_a_percentage_in_a_worst_of_is_of_the_initial_levels():
    terms = {"basket": "A,B", "type": "put", "strike": "100%", "expiry": 1, "notional": 100}
    assert value(elv.WorstOf(**terms)) == pytest.approx(13.24, abs=0.005)
    terms["initial"] = {"A": 500, "B": 120}
    sheet = elv.European(**terms, underlying="worst-of")
    assert value(elv.WorstOf(**terms)) == pytest.approx(value(sheet))


def test_an_issuers_call_belongs_to_its_coupon_period():
    terms = {"observations": QUARTERS, "autocall": "none", "coupon": "3%", "knock_in": "60%"}
    for no_call in (0, 2):
        on, before, after = (
            value(note(**terms, no_call=no_call, issuer_calls=np.add(QUARTERS, days / 365)))
            for days in (0, -3, 3)
        )
        assert before == on == after
    assert on > value(note(**terms, no_call=1, issuer_calls=QUARTERS)) + 0.1


def test_none_in_a_list_turns_one_date_off():
    levels = ["none", "none", "100%", "100%"]
    listed = note(autocall=levels, coupon_barrier="70%")
    assert value(listed) == pytest.approx(value(note(no_call=2, coupon_barrier="70%")))
    fixed = note(autocall="none", coupon=["none", "2%", "none", "2%"])
    assert value(fixed) == pytest.approx(2 * np.exp(-0.02) + 102 * np.exp(-0.04))
    calls = geared(calls=QUARTERS[:3], call_price=["none", "101%", "none"])
    assert value(calls) == pytest.approx(value(geared(calls=[0.5], call_price="101%")), abs=1e-5)


@pytest.mark.parametrize(
    ("frequency", "period"), [("weekly", "1w"), ("monthly", "1m"), ("quarterly", "3m")]
)
def test_schedules_and_lags_follow_quantlibs_new_york_calendar(frequency, period):
    calendar, start = ql.UnitedStates(ql.UnitedStates.NYSE), ql.Date(3, 7, 2025)
    end = ql.Date(3, 7, 2025) + ql.Period("104w" if period == "1w" else "2y")
    end = calendar.adjust(end)
    whole = (start + n * ql.Period(period) for n in range(1, 200))
    dates = [day for day in map(calendar.adjust, whole) if day <= end]
    trade = note(observations=frequency, expiry=end.ISO(), payment_lag=3)
    contract = resolve(pair(date=start.ISO()), trade, Options()).contract
    times, lags = (x[: len(dates)] * 365 for x in (contract.payoff.dates, contract.settlement.lags))
    np.testing.assert_allclose(times, [day - start for day in dates])
    np.testing.assert_allclose(lags, [calendar.advance(day, 3, ql.Days) - day for day in dates])
    assert contract.payoff.observed[: len(dates) + 1].sum() >= len(dates)


@pytest.mark.parametrize("method", ["quadrature", "mc", "pde", "local-vol-mc", "joint-mc"])
def test_every_engine_pays_later_and_on_the_trades_curve(method):
    model, options = pair(date=TODAY), {"method": method, "paths": 1024}
    plain = put(basket="A", expiry="2026-12-24", funding_spread=0)
    funded = put(basket="A", expiry="2026-12-24", funding_spread="80bp", payment_lag=2)
    ratio = value(funded, model, **options) / value(plain, model, **options)
    assert ratio == pytest.approx(np.exp(-0.04 * 5 / 365 - 0.008 * 172 / 365), rel=1e-9)


@pytest.mark.parametrize("method", ["pde", "local-vol-mc"])
def test_each_coupon_is_discounted_from_its_own_payment(method):
    payments = np.add(QUARTERS, [0.01, 0.05, 0.02, 0.03])
    bond = note(autocall="none", payments=payments.tolist(), funding_spread="1%")
    flows = np.array([2, 2, 2, 102]) * np.exp(-0.05 * payments)
    found = elv.greeks(pair(), bond, "rho,funding_rho", method=method, paths=256)
    assert found.price.value == pytest.approx(flows.sum(), rel=1e-9)
    assert found.funding_rho == pytest.approx(-0.01 * flows @ payments, rel=1e-9)
    assert found.rho == pytest.approx(found.funding_rho, rel=1e-6)


def test_weights_are_shares_of_value_at_the_initial_levels():
    initial = {"A": 400.0, "B": 125.0}
    by_weight = put(weights={"A": "40%", "B": 0.6}, initial=initial, strike=0.95)
    by_shares = put(basket={"A": 0.4 / 400, "B": 0.6 / 125}, strike=0.95)
    assert value(by_weight) == pytest.approx(value(by_shares), rel=1e-12)
    fresh = put(weights="A=0.4,B=0.6")
    assert jax.jit(lambda model: value(fresh, model))(pair()) == pytest.approx(value(fresh))
    delta = elv.greeks(pair(), elv.Stock(weights="A=0.4,B=0.6"), "delta").delta
    assert delta == pytest.approx({"A": 0.4 / 480, "B": 0.6 / 100})


def repayment(level, buffer=0.0, knock_in=None, gearing=1.0, dual=False, protection=0.0):
    """A note's term sheet, for a final `level` over the initial one."""
    is_safe = (level >= 1 - buffer) | (level > (knock_in or np.inf))
    fall = np.maximum(1 - level, 0)
    repaid = np.where(is_safe, 1 + dual * fall, 1 - gearing * (fall - buffer))
    return np.maximum(repaid, protection) + np.clip(1.5 * (level - 1), 0, 0.3)


@pytest.mark.parametrize(
    "sheet",
    [
        {"buffer": 0.2, "gearing": 1.25},
        {"buffer": 0.1, "gearing": 2.0, "protection": 0.7},
        {"knock_in": 0.7},
        {"knock_in": 0.7, "protection": 0.8},
        {"knock_in": 0.75, "buffer": 0.1, "gearing": 1.5},
        {"knock_in": 0.7, "dual": True},
        {"buffer": 0.15, "dual": True},
    ],
    ids=str,
)
def test_notes_repay_as_their_term_sheets_say(sheet):
    terms = {key: f"{100 * x:g}%" for key, x in sheet.items() if key != "dual"}
    terms |= {"participation": 1.5, "cap": "30%", "dual_directional": "dual" in sheet}
    levels = np.exp(0.04 - 0.045 + 0.3 * norm.ppf((np.arange(10**6) + 0.5) / 10**6))
    wanted = np.exp(-0.04) * repayment(levels, **sheet).mean()
    assert value(geared(**terms)) == pytest.approx(wanted, abs=5e-6)
    closes = History(("A",), (TODAY,), np.ones((1, 1)))
    for level in (0.5, 0.7, 0.75, 0.85, 0.9, 1.1):
        closes.closes[:] = 100 * level
        ended = geared(**terms, initial={"A": 100}, expiry=TODAY)
        paid = resolve(pair(date=TODAY), ended, Options(closes=closes)).state.due[0].amount
        assert paid == pytest.approx(repayment(level, **sheet), abs=1e-9)


def test_the_new_keys_are_read_from_a_table(tmp_path):
    (file := tmp_path / "trades.csv").write_text(
        "product,weights,start,expiry,observations,autocall,coupon,funding_spread,payment_lag\n"
        'autocallable,"A=40%,B=60%",10/07/2026,1y,quarterly,none;100%;100%;none,2%,80bp,3\n'
    )
    (read,) = elv.read_trades(file, strict=True, date_order="dmy").values()
    terms = {"start": TODAY, "observations": "quarterly", "funding_spread": 0.008, "notional": 1}
    terms |= {"basket": None, "weights": {"A": 0.4, "B": 0.6}, "payment_lag": 3}
    assert read == note(**terms, autocall=["none", "100%", "100%", "none"])
