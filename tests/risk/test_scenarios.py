import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.marginals.marginal import Marginal
from elvjax.risk import scenario_batches
from elvjax.risk.vol_ladder import VolLadder
from tests.risk.cases import RATE, black_scholes, call, margrabe, two_stocks

pytestmark = pytest.mark.filterwarnings("error::elvjax.errors.ElvWarning")


def test_a_call_matches_black_scholes_with_its_strike_fixed_today():
    random = np.random.default_rng(0)
    spots, vols, rates = random.uniform([-0.4, -0.1, -0.03], [0.4, 0.4, 0.03], (40, 3)).T
    shocks = [{"spot": s, "vol": v, "rate": r} for s, v, r in zip(spots, vols, rates, strict=True)]
    found = elv.scenarios(two_stocks(), call(strike="105%", notional=-2), shocks)
    today = black_scholes(100, 105, 0.2, RATE)
    expected = -2 * (black_scholes(100 * (1 + spots), 105, 0.2 + vols, RATE + rates) - today)
    np.testing.assert_allclose(found.total, expected, atol=1e-4)
    assert found.book.value == pytest.approx(-2 * today, abs=1e-6)


@pytest.mark.parametrize(("correlation", "tolerance"), [(0.4, 1e-3), (-0.3, 0.02)])
def test_a_correlation_shock_is_added(correlation, tolerance):
    """A negative correlation is a matrix, and is sampled."""
    changes = np.array([-0.3, 0.0, 0.25, 0.5])
    shocks = [{"correlation": change, "spot B": -0.1} for change in changes]
    found = elv.scenarios(two_stocks(correlation), call("A=1,B=-1", 0.0), shocks)
    expected = margrabe(100, 81, (0.2, 0.3), correlation + changes)
    np.testing.assert_allclose(found.book.value + found.total, expected, atol=tolerance)


def test_shocks_beyond_the_limits_stop_there_with_a_warning():
    model, exchange = two_stocks(), call("A=1,B=-1", 0.0)
    with pytest.warns(elv.ElvWarning, match="too low.* can fall by 0.40 and rise by 0.60"):
        found = elv.scenarios(model, exchange, {"too low": {"correlation": -0.9}})
    assert found.book.value + found.total[0] == pytest.approx(
        margrabe(100, 90, (0.2, 0.3), 0.0), abs=1e-3
    )
    with pytest.warns(elv.ElvWarning, match="calm, the vols of A cannot move that far"):
        found = elv.scenarios(model, call(), {"calm": {"vol": -0.25}})
    assert 0 <= found.book.value + found.total[0] - 100 * -np.expm1(-RATE) < 0.2


def test_a_barrier_crossed_by_a_shock_is_hit_and_no_shock_is_exactly_zero():
    terms = {"basket": "A", "type": "call", "strike": "100%", "expiry": 1.0, "barrier": "120%"}
    book = {
        "out": elv.Barrier(**terms, knock="up-and-out", rebate=3.0),
        "in": elv.Barrier(**terms, knock="up-and-in"),
    }
    shocks = {"up": {"spot": 0.25}, "none": {"spot": -0.0}, "other": {"spot B": 0.1, "vol B": 0.1}}
    found = elv.scenarios(two_stocks(), book, shocks)
    values = {name: found.book[name].price.value + found[name]["up"] for name in book}
    assert values["out"] == pytest.approx(3.0, abs=1e-9)
    assert values["in"] == pytest.approx(black_scholes(125, 100, 0.2, RATE), abs=5e-3)
    assert not found.pnl[:, 1:].any()


def test_a_bad_trade_stops_no_other():
    found = elv.scenarios(two_stocks(), {"bad": call("Z"), "good": call()}, [{"spot": 0.1}])
    assert found.trades == ("good",)
    assert "Unknown ticker 'Z'" in found.errors["bad"]
    bad, *good = found.to_frame().to_dict("records")
    assert np.isnan(bad["pnl"]) and bad["error"] == found.errors["bad"]
    assert good == [
        {
            "scenario": "1",
            "id": "good",
            "error": "",
            "value": pytest.approx(black_scholes(110, 100, 0.2, RATE)),
            "pnl": found.total[0],
        }
    ]


def test_a_large_book_prints_its_worst_trade():
    book = {f"k{strike}": call(strike=strike) for strike in range(80, 120, 5)}
    lines = repr(elv.scenarios(two_stocks(), book, {"down": {"spot": -0.1}})).splitlines()
    assert lines[-1].split()[::2] == ["down", "k80"]


def test_more_scenarios_compile_nothing_new():
    elv.scenarios(two_stocks(), call(), [{"spot": 0.1}])
    programs = scenario_batches.values.jitted._cache_size()
    shocks = [{"spot": n / 1000, "vol": n / 2000} for n in range(150)]
    elv.scenarios(two_stocks(), call("B"), shocks)
    assert scenario_batches.values.jitted._cache_size() == programs


def test_an_index_moves_with_its_members(small_fit, small_market):
    """A call struck near 0 is a forward, and so linear in the index's spot."""
    model, shares = small_fit.model, small_market.indices["INDEX"]
    weight = shares["S03"] * small_market.spots["S03"] / small_market.spots["INDEX"]
    shocks = [{"spot": -0.1}, {"spot INDEX": -0.1}, {"spot S03": 0.5}]
    found = elv.scenarios(model, call("INDEX", 1e-6), shocks)
    np.testing.assert_allclose(found.total / found.book.value, [-0.1, -0.1, weight / 2], rtol=1e-6)


@pytest.mark.parametrize("shift", [-0.05, 0.002, 0.15])
def test_a_vol_shock_moves_a_skewed_smile_in_parallel(small_fit, shift):
    surface = small_fit.model.surface
    years, today = np.asarray(surface.years[0]), np.asarray(surface.marginals.log_slopes[0])
    scales = VolLadder(surface).scales(np.array([0]), np.array([[shift]]))[0, 0]
    k = 0.25 * np.sqrt(years)[:, None] * np.linspace(-2, 1.5, 8)
    moved = _vols(Marginal(today + np.log(scales)), k, years) - _vols(Marginal(today), k, years)
    np.testing.assert_allclose(moved, shift, rtol=0.02)


_vols = jax.jit(jax.vmap(Marginal.vols))


@pytest.mark.slow
def test_each_trade_keeps_the_ex_dates_of_its_own_life():
    def model(spot):
        return elv.lognormal_model({"A": spot}, 0.2, rate=RATE, dividends={"A": [(0.5, 10.0)]})

    book = [elv.American(basket="A", type="call", strike=90.0, expiry=t) for t in (0.25, 1.0)]
    found = elv.scenarios(model(100.0), book, [{"spot": 0.1}])
    moves = [elv.price(model(110.0), t).value - elv.price(model(100.0), t).value for t in book]
    np.testing.assert_allclose(found.pnl[:, 0], moves, rtol=1e-6)


def test_joint_paths_take_a_correlation_shock():
    shocks = [{"correlation": 0.4}, {"correlation": -0.3, "spot B": -0.1}]
    options = {"method": "joint-mc", "paths": 2**14, "resolution": 0.25}
    found = elv.scenarios(two_stocks(), call("A=1,B=-1", 0.0), shocks, **options)
    expected = margrabe(100, np.array([90, 81]), (0.2, 0.3), np.array([0.8, 0.1]))
    np.testing.assert_allclose(found.book.value + found.total, expected, rtol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::elvjax.errors.ElvWarning")
def test_a_pattern_takes_a_correlation_shock_and_has_a_vega_to_the_index():
    market = elv.synthetic_market(sectors=4, expiries=("1y",))
    model = elv.calibrate(market, correlation=market.correlation()).model
    index, today = call("INDEX"), elv.smile(model, "INDEX", 1.0, moneyness=1.0, correlations=True)
    found = elv.scenarios(model, index, [{"correlation": 0.1}])
    value = (found.book.value + found.total[0]) / model.curve.discount(1.0)
    vol = elv.implied_vol(value, today.forward, today.strikes[0], 1.0)
    # A diffuse basket's variance is about proportional to its implied correlation.
    rise = today.correlations[0] * ((vol / today.vols[0]) ** 2 - 1)
    assert rise == pytest.approx(0.1, abs=0.03)
    sampled = elv.scenarios(model, index, [{"correlation": 0.1}], method="mc", paths=2**15)
    assert sampled.total[0] == pytest.approx(found.total[0], rel=0.05)

    black = jax.grad(elv.black_price, 3)(today.forward, today.strikes[0], 1.0, today.vols[0])
    vega = elv.greeks(model, index, "vega").vega["INDEX"]
    assert vega == pytest.approx(float(black * model.curve.discount(1.0)) / 100, rel=0.03)
