import dataclasses

import jax
import numpy as np
import pytest

import elvjax as elv
from tests.cases import flat, moved, pair, skewed

CALL = {"basket": "A", "type": "call", "strike": 100.0, "expiry": 1.0}
BLACK_GAMMA = 0.0198476


def slope(function, step):
    return float(function(step).value - function(-step).value) / (2 * step)


@pytest.mark.slow
def test_greeks_of_two_names_match_finite_differences():
    option = elv.WorstOf(basket="A=1,B=2", type="put", strike=95.0, expiry=0.8)
    greeks = elv.greeks(pair(), option, "all")

    def price(model, **terms):
        return elv.price(model, dataclasses.replace(option, **terms))

    def by_b(a):
        return slope(lambda h: price(moved(pair(), A=a, B=h)), 0.01)

    def by_a(a):
        return slope(lambda h: price(moved(pair(), A=a + h)), 0.01)

    pairs = [
        (greeks.delta["B"], by_b(0)),
        (greeks.gamma["A"], (by_a(0.01) - by_a(-0.01)) / 0.02),
        (greeks.cross_gamma["A"]["B"], (by_b(0.01) - by_b(-0.01)) / 0.02),
        (greeks.vega["B"], slope(lambda h: price(pair(vols=(0.2, 0.3 + h))), 1e-4) / 100),
        (greeks.rho, slope(lambda h: price(pair(rate=0.03 + h)), 1e-4) / 100),
        (greeks.theta, slope(lambda h: price(pair(), expiry=0.8 - h), 1e-4) / 365),
        (greeks.kernel.correlation[0], slope(lambda h: price(pair(0.5 + h)), 1e-4)),
    ]
    np.testing.assert_allclose(*np.transpose(pairs), rtol=1e-3)

    sampled = elv.greeks(pair(), option, "delta,gamma", method="mc")
    assert sampled.delta == pytest.approx(greeks.delta, rel=2e-3)
    assert sampled.gamma == pytest.approx(greeks.gamma, rel=0.04)
    assert sampled.vega is None


@pytest.mark.parametrize("strike", [70.0, 100.0, 125.0])
def test_without_quotes_vega_is_blacks_at_the_smiles_own_vol(strike):
    smile = elv.smile(skewed(), "A", 1.0, strikes=strike)
    black = jax.grad(elv.black_price, 3)(smile.forward, strike, 1.0, smile.vols[0])
    greeks = elv.greeks(skewed(), elv.European(**CALL | {"strike": strike}), "vega")
    assert greeks.vega["A"] == pytest.approx(np.exp(-0.03) * float(black) / 100, rel=2e-3)


def test_pitfall_sampled_gamma_of_a_call_and_delta_of_a_digital():
    call = elv.greeks(flat(), elv.European(**CALL), "gamma", method="mc")
    digital = elv.greeks(flat(), elv.Digital(**CALL), "delta", method="mc")
    assert [call.gamma["A"], digital.delta["A"]] == pytest.approx([BLACK_GAMMA] * 2, rel=5e-3)


@pytest.mark.slow
def test_a_new_lookbacks_gamma_does_not_hang_on_rounding():
    def gamma(lowest):
        lookback = elv.Lookback(basket="A", type="call", expiry=1.0, extreme=lowest)
        return elv.greeks(flat(), lookback, "gamma").gamma["A"]

    assert gamma(100 + 3e-14) == pytest.approx(gamma(99.999), rel=1e-2)


def test_pitfall_the_correlation_of_four_like_assets_has_a_derivative():
    """Over a short time the basket's variance is that of the weighted normals."""

    def variance(correlation):
        model = elv.lognormal_model(dict.fromkeys("ABCD", 25.0), 1.0, correlation)
        return elv.smile(model, "A,B,C,D", 1e-3, moneyness=1.0).vols[0] ** 2

    assert jax.jvp(variance, (0.5,), (1.0,))[1] == pytest.approx(0.75, rel=1e-3)


def test_a_jump_in_the_users_own_payoff_has_its_delta():
    digital = elv.PathPayoff(basket="A", expiry=1, dates=2, payoff=lambda levels: levels[1] > 100)
    assert elv.greeks(flat(), digital, "delta,vega").delta["A"] == pytest.approx(
        BLACK_GAMMA, rel=0.02
    )


@pytest.mark.slow
def test_both_engines_give_a_barriers_first_order_greeks():
    barrier = elv.Barrier(**CALL | {"expiry": 0.9}, barrier=130, knock="up-and-out", rebate=1)
    grid, paths = (
        elv.greeks(skewed(), barrier, "delta,theta,vega", method=name)
        for name in ("pde", "local-vol-mc")
    )
    delta = slope(lambda h: elv.price(moved(skewed(), A=h), barrier), 0.2)
    aged = slope(lambda h: elv.price(skewed(), dataclasses.replace(barrier, expiry=0.9 - h)), 0.01)
    assert [grid.delta["A"], grid.theta] == pytest.approx([delta, aged / 365], rel=0.01)
    assert paths.vega["A"] == pytest.approx(grid.vega["A"], rel=0.1)
    assert paths.delta["A"] == pytest.approx(delta, abs=0.02)


def test_greeks_work_under_jit():
    gamma = jax.jit(lambda model: elv.greeks(model, elv.European(**CALL), "gamma"))(flat()).gamma
    assert gamma["A"] == pytest.approx(BLACK_GAMMA, rel=1e-4)


def test_theta_is_right_with_dates_on_the_surfaces_knots():
    def bermudan(days):
        dates = np.arange(1, 5) / 4 - days / 365
        return elv.Bermudan(**CALL | {"type": "put", "expiry": dates[-1]}, exercises=dates)

    greeks = elv.greeks(skewed(), bermudan(0), "theta,vega")
    tomorrow = elv.price(skewed(), bermudan(1)).value
    assert greeks.theta == pytest.approx(tomorrow - greeks.price.value, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("date", [0.25, 0.5, 0.75])  # rounding ends a step on, after, before it
def test_sampled_theta_is_right_where_the_local_vol_jumps_on_a_date(date):
    def smile(variance, years):
        return elv.Sabr((variance / years) ** 0.5, 1.0, 0.0, 1e-3, years).marginal()

    early, late = 0.02, 0.09
    total = early * date + late * (1 - date)
    smiles = {date: smile(early * date, date), 1.0: smile(total, 1.0)}
    model = elv.build_model({"A": 100.0}, smiles, elv.Gaussian(0.0))
    square = elv.PathPayoff(basket="A", expiry=1, dates=[date, 1], payoff=lambda x: x[1] ** 2)
    greeks = elv.greeks(model, square, "theta,std_errors", paths=2**17)
    # E[S^2] is 100^2 exp(total variance), and tomorrow the last day's variance is gone.
    exact = -(100.0**2) * np.exp(total) * late / 365
    assert abs(greeks.theta - exact) < 4 * greeks.std_errors["theta"] < 0.3 * abs(exact)


@pytest.mark.slow
def test_with_no_interest_an_american_put_has_the_europeans_gamma(dow_fit):
    terms = {"basket": "UNH,HD,GS", "type": "put", "strike": "95%", "expiry": 1.0}
    european, american = (
        elv.greeks(dow_fit.model, kind(**terms), "gamma", method="pde").gamma
        for kind in (elv.European, elv.American)
    )
    assert american == pytest.approx(european, rel=1e-4)


@pytest.mark.slow
def test_a_payoff_of_returns_from_today_has_no_delta_or_gamma():
    def cliquet(levels):
        return (levels[1:] / levels[:-1] - 1).clip(0.0, 0.05).sum()

    trade = elv.PathPayoff(basket="A", expiry=1, dates=[0, 0.25, 0.5, 0.75, 1], payoff=cliquet)
    greeks = elv.greeks(flat(), trade, "delta,gamma")
    # A move of 10% in the spot changes the price by under 2% of itself, by either Greek.
    assert abs(10 * greeks.delta["A"]) < 0.02 * greeks.price.value
    assert abs(50 * greeks.gamma["A"]) < 0.02 * greeks.price.value


@pytest.mark.long
def test_batches_of_a_nearly_worthless_option_are_not_floored_one_by_one():
    far, options = (
        elv.European(**CALL | {"strike": 175.0}),
        {"method": "local-vol-mc", "paths": 512},
    )
    alone, batched = (
        elv.greeks(flat(), far, f"delta{more}", **options) for more in ("", ",std_errors")
    )
    assert (batched.price.value, batched.delta["A"]) == pytest.approx(
        (alone.price.value, alone.delta["A"])
    )
