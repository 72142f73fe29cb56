"""Products priced against their term sheets, closed forms and QuantLib."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import elvjax as elv
from elvjax.products.barrier import KnockInOption, KnockOutOption
from elvjax.products.catalogue import product_from_terms
from elvjax.products.monitoring import BarrierMonitor
from elvjax.products.payoff import Payoff
from elvjax.products.product import Option, contract_terms, side
from tests.cases import flat, pair, skewed

CALL = {"basket": "A", "type": "call", "strike": 100.0, "expiry": 1.0}
NOTE = {"basket": "A", "expiry": 2, "observations": 4}
WORST = {"basket": "A,B", "underlying": "worst-of", "expiry": 1}


def value(model, product, **options):
    return float(elv.price(model, product, **options).value)


@contract_terms
class Corridor(Option):
    """Two barriers, through the monitor that a new product would use."""

    product = "corridor"
    knocks_in: bool

    def _payoff(self, today):
        monitoring = today.monitoring("continuous")
        moves = {"waiting": "alive"} if self.knocks_in else {"alive": None}
        barrier = BarrierMonitor.of(monitoring, lower=85.0, upper=130.0, moves=moves)
        option = monitoring.dates, self.strike, side(self.type)
        if self.knocks_in:
            return KnockInOption(*option, 0.0, barrier=barrier)
        return KnockOutOption(*option, barrier=barrier)


@pytest.mark.parametrize(
    ("knocks_in", "method"), [(False, "pde"), (True, "pde"), (False, "local-vol-mc")]
)
def test_two_barriers_match_quantlibs_series(knocks_in, method):
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    option = ql.DoubleBarrierOption(
        ql.DoubleBarrier.KnockIn if knocks_in else ql.DoubleBarrier.KnockOut, 85.0, 130.0, 0.0,
        ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(today + 365),
    )  # fmt: skip
    option.setPricingEngine(ql.AnalyticDoubleBarrierEngine(process))
    ours = elv.price(flat(rate=0.03), Corridor(**CALL, knocks_in=knocks_in), method=method)
    assert abs(ours.value - option.NPV()) < 5e-4 + 3 * (ours.std_error or 0)


def test_a_daily_barrier_matches_a_convolution_day_by_day():
    points, weights = np.polynomial.legendre.leggauss(400)
    logs, weights, variance = math.log(90) + 0.4 * (points + 1), 0.4 * weights, 0.2**2 / 252

    def one_day(starts):
        moves = logs[:, None] - starts + variance / 2
        return (
            weights[:, None] * np.exp(-(moves**2) / (2 * variance)) / (2 * np.pi * variance) ** 0.5
        )

    alive = np.linalg.matrix_power(one_day(logs), 62) @ one_day(np.log([100.0]))[:, 0]
    terms = CALL | {"type": "put", "expiry": 0.25, "barrier": 90, "knock": "down-and-out"}
    daily = value(flat(), elv.Barrier(**terms, monitoring="daily"))
    assert daily == pytest.approx(alive @ np.maximum(100 - np.exp(logs), 0), abs=5e-4)


def test_coupons_by_date_and_a_final_coupon_follow_the_term_sheet():
    coupons = [0.02, 0.04, 0.06, 0.08]

    def cash_flows(levels):
        alive, flows = 1.0, []
        for level, trigger, coupon in zip(levels[1::2], [105, 100, 95, 90], coupons, strict=True):
            flows += [0.0, alive * (level >= trigger) * (1 + coupon)]
            alive *= level < trigger
        flows[-1] += alive * jnp.where(levels.min() <= 70, levels[-1] / 100, 1.1)
        return jnp.stack(flows)

    note = elv.Autocallable(
        **NOTE, autocall="105%;100%;95%;90%", coupon=coupons, knock_in="70%", monitoring=8,
        final_coupon="10%",
    )  # fmt: skip
    written = elv.price(skewed(), elv.PathPayoff(basket="A", expiry=2, dates=8, payoff=cash_flows))
    assert abs(value(skewed(), note) - written.value) < 3 * written.std_error


def test_an_issuer_calls_a_rich_fixed_coupon_at_the_first_chance():
    model = flat(rate=0.02)
    note = elv.Autocallable(**NOTE, autocall="none", coupon="5%", issuer_calls=4, no_call=1)
    assert value(model, note) == pytest.approx(0.05 * math.exp(-0.01) + 1.05 * math.exp(-0.02))
    poor = dataclasses.replace(note, coupon=0.001)
    bond = 0.001 * np.exp(-0.01 * np.arange(1, 5)).sum() + math.exp(-0.04)
    assert value(model, poor) == pytest.approx(bond)


def test_an_issuers_call_with_memory_matches_a_binomial_tree():
    coupons, per_date = np.array([0.03, 0.04, 0.05, 0.06]), 501
    up = math.exp(0.2 * math.sqrt(0.5 / per_date))
    chance, discount = (
        (math.exp(0.01 / per_date) - 1 / up) / (up - 1 / up),
        math.exp(-0.01 / per_date),
    )

    def before(date, owed):
        moves = np.arange(-(date + 1) * per_date, (date + 1) * per_date + 1, 2)
        # The share of each node's cell that is above the coupon barrier.
        earned = np.clip((moves - math.log(1.1) / math.log(up)) / 2 + 0.5, 0, 1)
        due = owed + coupons[date]
        paid, missed = (np.minimum(before(date + 1, k), 1) if date < 3 else 1 for k in (0, due))
        values = earned * (due + paid) + (1 - earned) * missed
        for _ in range(per_date):
            values = discount * (chance * values[1:] + (1 - chance) * values[:-1])
        return values

    note = elv.Autocallable(
        **NOTE, autocall="none", coupon=coupons, coupon_barrier="110%", memory=True,
        missed_coupons=1, issuer_calls=4, initial="A=100",
    )  # fmt: skip
    assert value(flat(rate=0.02), note) == pytest.approx(before(0, 0.03)[0], abs=5e-5)


def test_on_a_worst_of_a_level_is_a_share_of_the_initial_one():
    initial = {"A": 110.0, "B": 40.0}
    old = elv.WorstOf(
        basket="A,B", expiry=1, type="put", strike=0.9, on="performance", initial=initial
    )
    for strike in (0.9, "90%"):
        new = elv.European(
            **WORST | {"basket": "B=7,A=2"}, type="put", strike=strike, initial=initial
        )
        assert value(pair(), new) == pytest.approx(value(pair(), old), rel=1e-12)


def test_a_digital_and_a_note_on_a_worst_of_agree_between_quadrature_and_mc():
    for trade in (elv.Digital(**WORST, type="call", strike=0.9), elv.Note(**WORST, buffer="10%")):
        sampled = elv.price(pair(), trade, method="mc")
        assert abs(value(pair(), trade) - sampled.value) < 3 * sampled.std_error + 1e-5


def test_on_a_basket_a_percentage_is_of_the_initial_value():
    terms = {"basket": "A=1,B=2", "type": "call", "expiry": 1}
    running = elv.European(**terms, strike="110%", initial="A=90,B=45")
    assert value(pair(), running) == pytest.approx(value(pair(), elv.European(**terms, strike=198)))


def test_pitfall_a_worst_ofs_percentage_is_of_its_initial_levels():
    terms = {"basket": "A,B", "expiry": 1, "type": "put", "initial": "A=125,B=50"}
    by_share = value(pair(), elv.WorstOf(**terms, strike=1, on="performance"))
    for keys in ({}, {"on": "performance"}, {"underlying": "worst-of"}):
        assert value(pair(), elv.WorstOf(**terms, **keys, strike="100%")) == pytest.approx(by_share)


@pytest.mark.parametrize(
    ("key", "trade"),
    [
        ("barrier", elv.Barrier(**CALL | {"expiry": 0}, barrier=1.3, knock="up-and-out")),
        ("extreme", elv.Lookback(basket="A", expiry=0, type="call", extreme=0.9)),
        ("past_fixings", elv.Asian(**CALL | {"expiry": 0}, past_fixings=[1.02])),
        *(
            (key, elv.Autocallable(basket="A", expiry=0, observations=1, **{key: 0.6}))
            for key in ("knock_in", "autocall", "coupon_barrier")
        ),
    ],
)
def test_pitfall_every_level_that_looks_like_a_share_is_refused(key, trade):
    with pytest.raises(elv.InputError, match=f'^`{key}` is .*write "\\d+%"'):
        elv.price(flat(), trade)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"initial": "A=100"}, "`initial` has no level for B"),
        ({"initial": "A=100,B=50,C=1"}, "`initial` has a level.* for C"),
        ({"initial": "A=100,B=0"}, "`initial` is not positive for B"),
        ({"knock_in": 60}, "`knock_in` is 60, but on a worst-of"),
        ({"autocall": "100;95"}, "`autocall` is 100, but on a worst-of"),
        ({"coupon": "1%;2%;3%"}, "`coupon` has 3 values for 2 dates"),
        ({"final_coupon": 9}, "`final_coupon` is 9"),
        ({"issuer_calls": "2y"}, "`issuer_calls` has 2y, which is after the expiry"),
        ({"knock_in": 0.6, "monitoring": "hourly"}, "Unknown monitoring 'hourly'"),
        ({"underlying": "worst"}, "Unknown underlying 'worst'. Did you mean 'worst-of'"),
    ],
)
def test_bad_terms_of_a_note_name_their_key(terms, message):
    with pytest.raises(elv.InputError, match=message):
        elv.price(
            pair(),
            product_from_terms(WORST | {"product": "autocallable", "observations": 2} | terms),
        )


def test_pitfall_a_price_far_below_zero_is_an_error_and_rounding_is_floored():
    class Fixed(Payoff):
        amount: float

        def closed_form(self, law):
            return jnp.asarray(self.amount)

    @contract_terms
    class Faulty(Option):
        product = "faulty"
        amount: float

        def _payoff(self, today):
            return Fixed(today.expiry_alone(), self.amount)

    assert value(flat(), Faulty(**CALL, amount=-1e-6)) == 0
    with pytest.raises(elv.InputError, match=r"gave -0\.5 for one unit"):
        elv.price(flat(), Faulty(**CALL, amount=-0.5, notional=-2))


def test_a_variance_swap_under_a_flat_vol_pays_its_square():
    swap = elv.VarianceSwap(basket="A", expiry=2, strike="15%", notional=100)
    expected = 100 * (0.2**2 - 0.15**2) * math.exp(-0.06)
    assert value(flat(rate=0.03), swap) == pytest.approx(expected, abs=1e-4)
    # Each of 8 returns also has the mean (r - vol^2 / 2) / 4.
    quarterly = elv.price(flat(rate=0.03), dataclasses.replace(swap, fixings=8))
    drift = 100 * 0.01**2 / 4 * math.exp(-0.06)
    assert abs(quarterly.value - expected - drift) < 3 * quarterly.std_error


def test_a_variance_swap_under_a_skew_agrees_between_replication_and_paths():
    swap = elv.VarianceSwap(basket="A", expiry=1, strike=0)
    replicated, sampled = (elv.price(skewed(), swap, method=m) for m in ("auto", "local-vol-mc"))
    assert replicated.method == "quadrature" and replicated.value > 0.04
    assert abs(replicated.value - sampled.value) < 3 * sampled.std_error + 5e-5


@pytest.mark.parametrize(
    ("terms", "message"),
    [({"strike": 20}, '`strike` is 20.*write "20%"'), ({"basket": "A=1,B=-1"}, "short legs")],
)
def test_bad_terms_of_a_variance_swap(terms, message):
    with pytest.raises(elv.InputError, match=message):
        elv.VarianceSwap(**{"basket": "A", "expiry": 1, "strike": 0.2} | terms)


def test_a_path_payoff_sees_the_members_in_the_order_of_the_basket():
    first_less_second = elv.PathPayoff(
        basket="B,A", expiry=0, dates=1, underlying="members", payoff=lambda s: s[0, 0] - s[0, 1]
    )
    assert value(pair(), first_less_second) == -50
