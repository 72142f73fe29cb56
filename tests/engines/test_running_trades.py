"""A term sheet and the closes give what its state written by hand gives, all through its life."""

import csv
import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elvjax as elv
from elvjax.engines.contract import Options, resolve
from elvjax.market.calendars import trading_days
from elvjax.market.history import History

DAYS = np.busday_offset("2026-01-05", np.arange(140), busdaycal=trading_days(["XNYS"])).tolist()
START, LAST, LAG = DAYS[0], 126, 3
OBSERVED = [21, 42, 63, 84, 105, LAST]
AUTOCALL = [np.inf, 1.05, 1.0, 1.0, 0.95, 0.9]


def path(seed):
    """Synthetic closes of A and B on each of the days."""
    shocks = np.random.default_rng(seed).normal(size=(len(DAYS) - 1, 2))
    logs = np.cumsum(0.025 * shocks @ np.array([[1, 0.6], [0, 0.8]]), axis=0)
    prices = np.array([[480.0, 100.0]]) * np.exp(np.vstack([np.zeros(2), logs]))
    return History(("A", "B"), tuple(DAYS), prices)


def model_on(closes, day):
    spots = dict(zip(closes.tickers, closes.closes[day].tolist(), strict=True))
    return elv.lognormal_model(spots, [0.3, 0.25], 0.5, rate=0.04, date=DAYS[day])


def phoenix(first=0, **terms):
    """The note from its observation number `first` on."""
    return elv.Autocallable(
        basket="A,B", underlying="worst-of", notional=100, expiry=DAYS[LAST], coupon="2%",
        observations=[DAYS[at] for at in OBSERVED[first:]], coupon_barrier="90%", memory=True,
        autocall=[f"{100 * x:g}%" if x < 9 else "none" for x in AUTOCALL[first:]], knock_in="80%",
        monitoring="daily", payment_lag=LAG, funding_spread="1%", **terms,
    )  # fmt: skip


def by_hand(closes, today):
    """The note's payments by day, missed coupons and knock-in after the close, and if it lives."""
    worst, payments, missed, is_in = (closes.closes / closes.closes[:1]).min(axis=1), {}, 0, False
    for day in range(1, min(today, LAST) + 1):
        is_in |= bool(worst[day] <= 0.8)
        if day in OBSERVED:
            is_called = worst[day] >= AUTOCALL[OBSERVED.index(day)]
            is_earned = is_called or worst[day] >= 0.9
            paid, missed = 2 * (1 + missed) * is_earned, (missed + 1) * (not is_earned)
            if is_called or day == LAST:
                paid += 100 * (min(worst[day], 1) if is_in and not is_called else 1)
            payments |= {day + LAG: paid} if paid else {}
            if is_called or day == LAST:
                return payments, missed, is_in, False
    return payments, missed, is_in, True


def due_value(payments, today):
    days = {(DAYS[day] - DAYS[today]).days: paid for day, paid in payments.items() if day >= today}
    return sum(paid * np.exp(-0.05 * count / 365) for count, paid in days.items())


@pytest.mark.parametrize(
    "seed", [0, 6, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(7, 16))]
)
def test_a_note_carried_day_by_day_is_its_state_written_by_hand(seed):
    closes = path(seed)
    options, initial = Options(closes=closes), dict(zip("AB", closes.closes[0], strict=True))
    for today in range(LAST + LAG + 2):
        model, (payments, missed, is_in, lives) = model_on(closes, today), by_hand(closes, today)
        _, contract, _, state = resolve(model, phoenix(start=START), options)
        found = {DAYS.index(one.date): one.amount for one in (*state.paid, *state.due)}
        assert found == pytest.approx(payments) and (state.ended is None) == lives
        assert [one.date >= DAYS[today] for one in state.due] == [True] * len(state.due)
        due = contract.settlement.due_value(jax.device_get(model.curve))
        assert 100 * due == pytest.approx(due_value(payments, today))
        if lives:
            first = sum(day <= today for day in OBSERVED)
            stated = phoenix(first, initial=initial, missed_coupons=missed, knocked_in=is_in)
            wanted = resolve(model, stated, Options()).contract
            pairs = (jax.tree.leaves((one.payoff, one.underlying)) for one in (contract, wanted))
            for ours, theirs in zip(*pairs, strict=True):
                np.testing.assert_allclose(ours, theirs, atol=1e-12)
            assert state.so_far["missed_coupons"] == pytest.approx(missed)
            assert state.so_far["knocked_in"] == is_in


def test_its_price_is_that_of_the_state_and_what_is_due():
    closes, today, options = path(1), OBSERVED[0] + 1, {"paths": 1024}
    model, (payments, missed, is_in, _) = model_on(closes, today), by_hand(closes, today)
    initial = dict(zip("AB", closes.closes[0], strict=True))
    stated = phoenix(1, initial=initial, missed_coupons=missed, knocked_in=is_in)
    running = elv.price(model, phoenix(start=START), closes=closes, **options)
    wanted = elv.price(model, stated, **options).value + due_value(payments, today)
    assert payments and running.value == pytest.approx(wanted, rel=1e-12)
    assert "due on" in repr(running)
    over = elv.greeks(
        model_on(closes, LAST + LAG + 1), phoenix(start=START), "delta", closes=closes
    )
    assert over.price.value == 0 == over.delta["A"] and " on 2026-" in over.price.state.ended


def cliquet(levels):
    return jnp.diff(levels, prepend=levels[:1]).clip(0)


def final_payments(closes):
    """Other products on A, each with what it pays in all along the closes."""
    a, fixings = closes.closes[: LAST + 1, 0], [DAYS[at] for at in OBSERVED]
    terms = {"basket": "A", "start": START, "expiry": DAYS[LAST], "payment_lag": LAG}
    call, gain = terms | {"type": "call", "strike": "90%"}, max(a[-1] - 0.9 * a[0], 0)
    barrier = call | {"barrier": "85%", "rebate": 7.0, "monitoring": "daily"}
    is_hit, squares = a.min() <= 0.85 * a[0], np.diff(np.log(a)) ** 2
    swap = terms | {"strike": "20%", "annualisation": 252}
    return [
        (elv.European(**call), gain),
        (elv.American(**call), gain),
        (elv.Forward(**terms, strike=400), a[-1] - 400),
        (elv.Barrier(**barrier, knock="down-and-out"), 7.0 if is_hit else gain),
        (elv.Barrier(**barrier, knock="down-and-in"), gain if is_hit else 7.0),
        (elv.Asian(**call, fixings=fixings), max(a[OBSERVED].mean() - 0.9 * a[0], 0)),
        (elv.Asian(**call, fixings="continuous"), max(a[1:].mean() - 0.9 * a[0], 0)),
        (elv.Lookback(**terms, type="put"), a.max() - a[-1]),
        (elv.Lookback(**call, monitoring=fixings), a[[0, *OBSERVED]].max() - 0.9 * a[0]),
        (elv.VarianceSwap(**swap, fixings="daily"), 252 * squares.mean() - 0.04),
        (elv.VarianceSwap(**swap), 252 * squares.mean() - 0.04),
        (
            elv.PathPayoff(**terms, dates=fixings, payoff=cliquet),
            np.diff(a[OBSERVED]).clip(0).sum(),
        ),
    ]


@pytest.mark.parametrize("seed", [1, 4])
def test_every_products_payments_add_up_to_its_payoff(seed):
    closes = path(seed)
    for product, wanted in final_payments(closes):
        state = resolve(model_on(closes, LAST + LAG + 1), product, Options(closes=closes)).state
        assert state.ended and not state.due
        assert sum(one.amount for one in state.paid) == pytest.approx(wanted), product


def test_running_options_are_their_states_written_by_hand():
    closes, today = path(4), 70
    model, a = model_on(closes, today), closes.closes[: today + 1, 0]
    assert a.min() < 0.95 * a[0]
    terms = {"basket": "A", "type": "call", "strike": "100%", "expiry": DAYS[LAST]}
    stated, fixings = terms | {"initial": {"A": a[0]}}, [DAYS[at] for at in OBSERVED]
    cases = [
        (
            elv.Asian(**terms, start=START, fixings=fixings),
            elv.Asian(**stated, fixings=fixings[3:], past_fixings=a[OBSERVED[:3]]),
        ),
        (elv.Lookback(**terms, start=START), elv.Lookback(**stated, extreme=a.max())),
        (
            elv.Barrier(**terms, start=START, barrier="95%", knock="down-and-in"),
            elv.European(**stated),
        ),
    ]
    for running, wanted in cases:
        found = elv.price(model, running, closes=closes).value
        assert found == pytest.approx(elv.price(model, wanted).value, rel=2e-4)


def test_a_missing_close_names_the_ticker_and_the_day():
    closes = path(4)
    model, frame = model_on(closes, 30), pd.DataFrame(closes.closes, DAYS, ["A", "B"])
    for day in (0, 5, OBSERVED[0]):
        holed = frame.copy()
        holed.iloc[day, 1] = np.nan
        with pytest.raises(elv.InputError, match=f"B on {DAYS[day]}"):
            elv.price(model, phoenix(start=START), closes=holed)


def test_adjusted_closes_never_fix_a_trade(tmp_path):
    model, file = model_on(path(4), 1), tmp_path / "A.csv"
    trade = elv.Forward(basket="A", start=START, expiry="1y", strike="100%")
    file.write_text(f"Date,Open,Close,Adj Close\n{START},481,480,470\n")
    assert elv.price(model, trade, closes=file).state.initial == {"A": 480}
    file.write_text(f"Date,Open,Adj Close\n{START},481,470\n")
    with pytest.raises(elv.InputError, match="only adjusted"):
        elv.price(model, trade, closes=file)


def test_a_date_on_which_one_exchange_is_shut_is_put_off_for_its_ticker_alone():
    days = [datetime.date(2026, 2, day) for day in (10, 11, 12)]  # Tokyo is shut on the 11th
    closes = History(("SPX", "NKY"), tuple(days), np.array([[1, 1], [2, np.nan], [3, 5.0]]))
    model = elv.lognormal_model({"SPX": 3.0, "NKY": 5.0}, 0.2, date="2026-02-13")
    trade = elv.Forward(basket="SPX,NKY", start=days[1], expiry="1y", strike="100%")
    assert resolve(model, trade, Options(closes=closes)).state.initial == {"SPX": 2, "NKY": 5}


def test_an_issuers_past_call_is_stated_by_its_date():
    closes = path(4)
    calls = {"issuer_calls": [DAYS[at + LAG] for at in OBSERVED], "start": START}
    trade = phoenix(**calls, called_on=DAYS[OBSERVED[0] + LAG])
    state = resolve(model_on(closes, 60), trade, Options(closes=closes)).state
    assert state.ended == f"called by its issuer on {DAYS[OBSERVED[0]]}"
    assert state.paid[0].amount == pytest.approx(100 + sum(by_hand(closes, 21)[0].values()))


def test_a_variance_swap_weighs_its_past_and_its_future_by_their_days():
    """275 days realised at 35% and 90 to come at 20%, struck at 22%."""
    days = [START + datetime.timedelta(count) for count in range(276)]
    prices = 100 * np.exp(np.arange(276) % 2 * 0.35 / np.sqrt(365))
    closes = History(("A",), tuple(days), prices[:, None])
    model = elv.lognormal_model({"A": prices[-1]}, 0.2, rate=0.03, date=days[-1])
    swap = elv.VarianceSwap(basket="A", start=START, expiry="365d", strike="22%")
    price = elv.price(model, swap, closes=closes)
    assert price.value == pytest.approx(0.05336, abs=5e-6)
    assert price.state.so_far["realised_vol"] == pytest.approx(0.35)


@pytest.mark.parametrize(
    "method",
    [
        "quadrature",
        *(pytest.param(m, marks=pytest.mark.slow) for m in ("local-vol-mc", "joint-mc")),
    ],
)
def test_a_seasoned_variance_swap_matches_ore(data, method):
    """ORE weights five returns as six days, so its variance to come is taken out and reweighted."""
    with (data / "reference" / "variance_swap_seasoned.csv").open() as file:
        row = next(csv.DictReader(file))
    strikes, vols, past = (
        np.array(row[key].split(";"), float) for key in ("strikes", "vols", "past_closes")
    )
    years, past = float(row["T"]), np.append(past, 100.0)
    realised = np.sum(np.diff(np.log(past)) ** 2)
    to_come = (float(row["recomputed"]) * 69 - 6 * realised * 252 / 5) / 63 * years
    none, forward = np.full(len(vols), np.nan), 100 * np.exp(0.05 * years)
    smile = elv.Slice("A", years, "90d", forward, strikes, vols, none, none)
    market = elv.Market({"A": 100.0}, (smile,), curve=elv.RateCurve.flat(0.05), date=DAYS[5])
    swap = elv.VarianceSwap(
        basket="A", start=START, expiry=DAYS[5] + datetime.timedelta(90), strike=0,
        annualisation=252,
    )  # fmt: skip
    closes = History(("A",), tuple(DAYS[:6]), past[:, None])
    price = elv.price(elv.calibrate(market).model, swap, closes=closes, method=method)
    returns = 5 + sum(DAYS[5] < day < swap.expiry for day in DAYS) + 1
    wanted = np.exp(-0.05 * years) * 252 / returns * (realised + to_come)
    assert price.value == pytest.approx(wanted, abs=5e-5 + 3 * (price.std_error or 0))
