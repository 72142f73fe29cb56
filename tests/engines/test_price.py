import dataclasses
import math
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elvjax as elv
from elvjax.engines.valuation import CASH_FLOWS
from tests.cases import flat, pair, skewed

CALL = {"basket": "A", "type": "call", "strike": 100.0, "expiry": 0.9}
PUT = CALL | {"type": "put"}


def value(model, product, **options):
    return float(elv.price(model, product, **options).value)


def test_parity_holds_and_a_percentage_is_of_the_basket_today():
    terms = {"basket": "A=1,B=2", "strike": "110%", "expiry": "1y", "notional": -3}
    call, put = (value(pair(), elv.European(type=kind, **terms)) for kind in ("call", "put"))
    forward_value = 100 * math.exp(-0.01) + 100 - 220 * math.exp(-0.03)
    assert call - put == pytest.approx(-3 * forward_value, abs=1e-8)


def test_a_price_works_under_jit_grad_and_vmap():
    def call(model, strike, expiry):
        return elv.price(model, elv.European(**CALL | {"strike": strike, "expiry": expiry})).value

    strikes, expiries = jnp.array([90.0, 110.0, 90.0]), jnp.array([1.0, 0.5, 0.0])
    batch = jax.jit(jax.vmap(jax.value_and_grad(call), (None, 0, 0)))
    values, gradient = batch(flat(), strikes, expiries)
    black = jax.vmap(jax.value_and_grad(elv.black_price), (None, 0, 0, None))
    expected, deltas = black(100.0, strikes, expiries, 0.2)
    np.testing.assert_allclose(values, expected, atol=1e-7)
    np.testing.assert_allclose(gradient.spots[:, 0], deltas, atol=1e-7)


def test_knock_in_and_knock_out_make_the_vanilla():
    barrier = PUT | {"barrier": "85%"}
    both = sum(value(skewed(), elv.Barrier(**barrier, knock=k)) for k in ("down-in", "down-out"))
    assert both == pytest.approx(value(skewed(), elv.European(**PUT)), abs=2e-3)


def test_more_chances_to_exercise_are_worth_more():
    products = elv.European(**PUT), elv.Bermudan(**PUT, exercises=50), elv.American(**PUT)
    european, bermudan, american = (value(skewed(), product) for product in products)
    assert european + 0.05 < bermudan < american < bermudan + 0.01


def test_a_barrier_already_touched_is_its_rebate_or_the_vanilla():
    touched = CALL | {"barrier": 100, "rebate": 2}
    assert value(flat(), elv.Barrier(**touched, knock="up-and-out")) == 2
    vanilla = float(elv.black_price(100.0, 100.0, 0.9, 0.2))
    assert value(flat(), elv.Barrier(**touched, knock="up-and-in")) == pytest.approx(vanilla, 1e-5)


@pytest.mark.parametrize(
    ("kind", "terms", "payment"),
    [
        (elv.European, {"strike": 90}, 10),
        (elv.Digital, {"strike": 90}, 1),
        (elv.American, {"type": "put", "strike": 104}, 4),
        (elv.Asian, {"strike": 90, "fixings": "continuous"}, 10),
        (elv.Barrier, {"strike": 90, "barrier": 95, "knock": "down-and-out"}, 10),
        (elv.Lookback, {"strike": None, "extreme": 93}, 7),
        (elv.WorstOf, {"strike": 0.9, "on": "performance"}, 0.1),
    ],
)
def test_an_expiry_of_today_pays_what_is_due(kind, terms, payment):
    price = elv.price(flat(), kind(**CALL | terms | {"expiry": 0}))
    assert price.value == pytest.approx(payment)
    assert price.std_error is None


def test_pitfall_an_asian_with_every_fixing_past():
    asian = elv.Asian(**CALL | {"expiry": "3m"}, fixings=[], past_fixings=[104, 106])
    greeks = elv.greeks(flat(rate=0.05), asian, "delta")
    assert greeks.price.value == pytest.approx(4.937889, abs=1e-6)
    assert greeks.delta["A"] == 0


def test_a_seasoned_asian_is_a_share_of_a_fresh_one():
    seasoned = elv.Asian(**CALL, fixings=6, past_fixings=[92, 94, 96])
    fresh = elv.Asian(**CALL | {"strike": 103}, fixings=6, notional=2 / 3)
    assert value(skewed(), seasoned) == pytest.approx(value(skewed(), fresh), rel=1e-9)


@pytest.mark.parametrize(
    ("terms", "redemptions"),
    [
        ({"participation": 0.8, "cap": "20%"}, [1, 1, 1, 1.08, 1.2]),
        ({"buffer": "10%"}, [0.6, 0.9, 1, 1.1, 1.5]),
        ({"buffer": "10%", "protection": 0.75}, [0.75, 0.9, 1, 1.1, 1.5]),
    ],
)
def test_a_note_redeems_as_its_term_sheet_says(terms, redemptions):
    note = elv.Note(basket="A", expiry=0, strike=100, **terms)
    paid = [value(flat(spot), note) for spot in (50.0, 80.0, 95.0, 110.0, 150.0)]
    np.testing.assert_allclose(paid, redemptions, atol=1e-9)


def test_an_issuers_call_is_worth_black_on_the_note():
    """Called at 1.05 just before expiry, a protected note is capped at 5%."""
    note = elv.Note(basket="A", expiry=1, calls=[1 - 1e-5], call_price=1.05)
    spread = elv.black_price(1.0, 1.0, 1.0, 0.2) - elv.black_price(1.0, 1.05, 1.0, 0.2)
    assert value(flat(), note) == pytest.approx(1 + float(spread), abs=1e-4)
    assert value(flat(), dataclasses.replace(note, calls=[0, 0.5], call_price=1.01)) <= 1.01


def test_an_autocallable_pays_what_its_term_sheet_says_path_by_path():
    def cash_flows(levels):
        alive, owed, flows = 1.0, 1.0, []
        for date, (level, trigger) in enumerate(zip(levels, [np.inf, 104, 102, 100], strict=True)):
            called, earned = level >= trigger, level >= 85
            flows.append(alive * (called + earned * 0.02 * (owed + 1)))
            alive, owed = alive * ~called, jnp.where(earned, 0, owed + 1)
            if date == 3:
                flows[-1] += alive * jnp.where(levels.min() <= 75, jnp.minimum(level / 100, 1), 1)
        return jnp.stack(flows)

    note = elv.Autocallable(
        basket="A", expiry=2, observations=4, no_call=1, autocall=[106, 104, 102, 100],
        coupon="2%", coupon_barrier="85%", memory=True, missed_coupons=1, knock_in="75%",
        monitoring="observations", initial="A=100",
    )  # fmt: skip
    written = elv.price(skewed(), elv.PathPayoff(basket="A", expiry=2, dates=4, payoff=cash_flows))
    for method in ("pde", "local-vol-mc"):
        assert abs(value(skewed(), note, method=method) - written.value) < 3 * written.std_error


@pytest.mark.parametrize(
    ("model", "product", "options", "message"),
    [
        (flat, elv.American(**CALL), {"method": "mc"}, "cannot price this american. Use pde"),
        (flat, elv.European(**CALL), {"method": "tree"}, "Unknown method"),
        (flat, elv.European(**CALL), {"paths": 0}, "Paths must"),
        (flat, elv.European(**CALL | {"basket": "Z"}), {}, "Unknown ticker 'Z'"),
        (flat, elv.Asian(**CALL, fixings=[0.5, 1.0]), {}, "after the expiry"),
        (pair, elv.European(**CALL | {"basket": "A=1,B=-2", "strike": "90%"}), {}, "not positive"),
    ],
)
def test_what_cannot_be_priced_is_refused_with_the_cure(model, product, options, message):
    with pytest.raises(elv.InputError, match=message):
        elv.price(model(), product, **options)


def test_a_negative_correlation_matches_margrabe_in_every_engine_for_a_basket():
    exchange = elv.European(basket="A=1,B=-2", type="call", strike=0, expiry=1)
    model = pair(-0.5, dividends=(0, 0))
    exact = float(elv.black_price(100.0, 100.0, 1.0, 0.19**0.5))
    price, sampled = elv.price(model, exchange), elv.price(model, exchange, method="mc")
    assert (price.method, price.value) == ("quadrature", pytest.approx(exact, rel=1e-6))
    assert abs(sampled.value - exact) < 3 * sampled.std_error
    assert value(model, exchange, method="pde") == pytest.approx(exact, rel=1e-3)


def test_a_book_survives_bad_trades_and_compiles_once_for_a_kind(monkeypatch):
    chex.clear_trace_counter()
    once = chex.assert_max_traces(lambda *both: CASH_FLOWS.forward.function(*both), n=1)
    monkeypatch.setattr(CASH_FLOWS.forward, "jitted", jax.jit(once))
    trades = [
        CALL | {"product": "barrier", "barrier": level, "knock": knock, "expiry": expiry}
        for level, knock, expiry in [(130, "up-out", "3m"), (1, "sideways", 1), (80, "down-out", 2)]
    ]
    book = elv.price_book(skewed(), [*trades, elv.European(**CALL | {"basket": "Z"}, id="z")])
    assert list(book.errors) == ["2", "z"]
    alone = elv.Barrier(**CALL | {"expiry": "3m"}, barrier=130, knock="up-and-out")
    assert book["1"].price.value == pytest.approx(value(skewed(), alone), rel=1e-12)
    assert book.value == book[0].price.value + book[2].price.value
    assert list(book.to_frame()["id"]) == ["1", "2", "3", "z"]
    assert "Unknown ticker" in repr(book)


def test_shares_and_forwards_are_worth_their_carry():
    model = elv.lognormal_model({"A": 100.0, "B": 80.0}, 0.2, 0.5, rate=0.03)
    held = elv.greeks(model, elv.Stock(basket="A=1,B=-2", notional=3), "delta")
    assert (held.price.value, held.delta) == (pytest.approx(-180), {"A": 3, "B": -6})
    forward = elv.Forward(basket="A", strike="110%", expiry=2)
    assert value(model, forward, method="pde") == pytest.approx(100 - 110 * math.exp(-0.06))
    with pytest.raises(elv.InputError, match="make the trade a forward"):
        elv.Stock(basket="A", expiry="1y")


def test_terms_that_look_like_another_unit_are_refused_or_priced_with_a_warning():
    model = elv.lognormal_model({"A": 100.0}, 0.2, 0.5)
    with pytest.raises(elv.InputError, match=r'`strike` is 0.95.*write "95%"'):
        value(model, elv.Forward(basket="A", strike=0.95, expiry=1))
    with pytest.warns(elv.ElvWarning, match="far from its underlying"):
        assert value(model, elv.Forward(basket="A", strike=3, expiry=1)) == pytest.approx(97)
    with pytest.raises(elv.InputError, match=r'`cap` is 25.*"25%"'):
        elv.Note(basket="A", expiry=1, cap=25)


@pytest.mark.parametrize("typed", ["S1", "so1"])
def test_a_mistyped_ticker_is_matched_by_its_look(typed):
    model = elv.lognormal_model(dict.fromkeys(["S01", "S11", "S21"], 50.0), 0.2, 0.5)
    with pytest.raises(elv.InputError, match="Did you mean 'S01'"):
        elv.price(model, elv.Stock(basket=typed))


def test_a_sub_basket_without_a_pattern_is_told_so_once():
    members = elv.lognormal_model(dict.fromkeys("ABCD", 50.0), 0.2, 0.5)
    rows = {key: jnp.concatenate([rows, rows[:1]]) for key in ("spots", "expiries", "yields")
            for rows in [getattr(members, key)]}  # fmt: skip
    index = {"indices": ("I",), "index_members": ((0, 1, 2, 3),)}
    model = dataclasses.replace(members, **rows, **index, index_weights=jnp.full((1, 4), 0.25))
    option = elv.European(**CALL | {"basket": "A,B"})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        elv.price(model, dataclasses.replace(option, basket="A,B,C,D"))
        assert not caught
        elv.price_book(model, [option, option])
    assert ["--history" in str(warning.message) for warning in caught] == [True]


def test_pitfall_pricing_refuses_float32():
    model = flat()
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.raises(elv.InputError, match="float64"):
            elv.price(model, elv.European(**CALL))
    finally:
        jax.config.update("jax_enable_x64", True)
