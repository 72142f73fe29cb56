"""The grid and the paths over their whole range: wide, long and skewed, and under a high carry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr

import elvjax as elv
from elvjax.engines.pde import lattice
from elvjax.engines.pde.backward import solve
from elvjax.localvol.bachelier import normal_deviation
from elvjax.marginals.marginal import SLOPE_SCORES
from elvjax.products.european import VanillaPortfolio
from experiments.benchmarks.barrier import TODAY, quantlib_barrier
from tests.cases import flat, pair

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

SCORES = np.array([-2.5, -1.5, 0.0, 1.0, 2.0])
OUT_AT_111 = {"basket": "A", "type": "call", "knock": "up-and-out"}


def skewed_name(width, skew, years):
    """One stock whose quantile's slope falls by `skew` per score near the middle."""
    smile = elv.Marginal(jnp.asarray(-3 * skew * np.tanh(SLOPE_SCORES / 3)))
    smile = elv.Marginal(smile.log_slopes + np.log(width / smile.width()))
    return elv.build_model({"A": 100.0}, {years: smile}, elv.Gaussian(0.0), rate=0.03)


def draw(kind, seed, widest):
    """A model, a basket and an expiry of up to 30 years, whose widest member is near `widest`."""
    random = np.random.default_rng([seed, len(kind)])
    width, years = widest * random.uniform(0.7, 1.0), float(30 ** random.uniform(0, 1))
    if kind == "name":
        quoted = years * random.choice([0.2, 1.0])
        skew = random.choice([0.0, random.uniform(-0.05, 0.25)])
        return skewed_name(width * (quoted / years) ** 0.5, skew, quoted), {"A": 1.0}, years
    vols = random.permutation([1.0, random.uniform(0.3, 1.0)]) * width / years**0.5
    size = 2 * 20 ** -random.uniform(0, 1)
    model = pair(random.uniform(0.0, 0.9), tuple(vols))
    return model, {"A": 1.0, "B": size if kind == "basket" else -size}, years


def vol_errors(model, basket, years, method):
    """The method's implied vols over the quadrature's, less 1, and their standard errors.

    A spread has Bachelier's vols, and strikes at the quantiles of a sample of its lognormal legs.
    """
    view = model.basket(basket, years)
    forward = float(view.forward(years))

    def prices(strikes, method):
        terms = [("call" if strike >= forward else "put", strike) for strike in strikes]
        trades = [elv.European(basket=basket, type=t, strike=k, expiry=years) for t, k in terms]
        results = [elv.price(model, trade, method=method) for trade in trades]
        pairs = [(result.value, result.std_error or 0.0) for result in results]
        return np.transpose(pairs) / float(model.curve.discount(years))

    def vols(values, strikes):
        if view.two_sided:
            return np.asarray(normal_deviation(jnp.asarray(strikes - forward), jnp.asarray(values)))
        return np.asarray(elv.implied_vol(values, forward, strikes, 1.0, strikes >= forward))

    if view.two_sided:
        widths = np.asarray(view.surface.at(years).width())[None, :2]
        correlation = np.asarray(view.correlation(years))[:2, :2]
        scores = np.random.default_rng(0).multivariate_normal([0, 0], correlation, 40_000)
        levels = np.exp(widths * scores - widths**2 / 2) @ np.asarray(view.amounts(years))[:2]
        strikes = np.quantile(levels, ndtr(SCORES))
    else:
        middle = np.array([forward])
        strikes = forward * np.exp(SCORES * vols(prices(middle, "quadrature")[0], middle))
    right = prices(strikes, "quadrature")[0]
    values, errors = prices(strikes, method)
    exact = vols(right, strikes)
    return vols(values, strikes) / exact - 1, vols(right + errors, strikes) / exact - 1


RANGES = [
    ("name", 2.0, 0.003),
    ("name", 3.0, 0.01),
    ("basket", 2.0, 0.003),
    ("basket", 3.0, 0.01),
    ("spread", 1.0, 0.003),
    ("spread", 1.25, 0.01),
]


def seeds(quick, count):
    return [pytest.param(s, marks=() if s in quick else pytest.mark.slow) for s in range(count)]


@pytest.mark.parametrize("seed", seeds((0, 4), 6))
@pytest.mark.parametrize(("kind", "widest", "bound"), RANGES)
def test_the_grid_gives_the_quadratures_vols(kind, widest, bound, seed):
    errors, _ = vol_errors(*draw(kind, seed, widest), "pde")
    np.testing.assert_array_less(abs(errors), bound)


@pytest.mark.parametrize("seed", seeds((0,), 2))
@pytest.mark.parametrize(("kind", "widest", "bound"), RANGES)
@pytest.mark.long
def test_the_paths_give_them_within_their_standard_error(kind, widest, bound, seed):
    errors, noise = vol_errors(*draw(kind, seed, widest), "local-vol-mc")
    np.testing.assert_array_less(abs(errors), np.maximum(bound, 3.5 * noise))


@pytest.mark.slow
def test_a_ten_year_call_far_up_on_five_dow_names(dow_fit):
    basket = ",".join(dow_fit.model.members[:5])
    trade = elv.European(basket=basket, type="call", strike="500%", expiry=10)
    right = elv.price(dow_fit.model, trade, method="quadrature").value
    assert elv.price(dow_fit.model, trade, method="pde").value == pytest.approx(right, rel=0.01)


@pytest.mark.parametrize("resolution", [0.5, 1.0])
def test_wide_cells_far_above_a_kink_are_not_smoothed(resolution):
    """A put is worth 0 there, beside levels of 1e10 that any leak of smoothing would bring in."""
    model, terms = skewed_name(2.6, -0.1, 2.0), {"basket": "A", "strike": 100, "expiry": 2}
    for product in (elv.European, elv.Digital):
        right = elv.price(model, product(**terms, type="put")).value
        grid = elv.price(model, product(**terms, type="put"), method="pde", resolution=resolution)
        assert grid.value == pytest.approx(right, rel=1e-3)
    american = elv.price(model, elv.American(**terms, type="put"), resolution=resolution).value
    assert elv.price(model, elv.European(**terms, type="put")).value < american < 100


def quantlib_process(vol, rate):
    ql.Settings.instance().evaluationDate = TODAY
    days = ql.Actual365Fixed()
    return ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, days)),
    )


def test_an_american_put_of_width_three_matches_quantlib():
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 100.0)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365))
    option.setPricingEngine(ql.QdFpAmericanEngine(quantlib_process(2.99, 0.05)))
    trade = elv.American(basket="A", type="put", strike=100, expiry=1)
    assert elv.price(flat(vol=2.99, rate=0.05), trade).value == pytest.approx(
        option.NPV(), abs=0.01
    )


@pytest.mark.parametrize("method", ["pde", "local-vol-mc"])
def test_a_spread_too_wide_for_its_table_is_refused_or_nan_if_traced(method):
    def price(vol):
        trade = elv.European(basket="A=1,B=-2", type="call", strike=0, expiry=4)
        return elv.price(pair(vols=jnp.array([vol, 0.3])), trade, method=method).value

    with pytest.raises(elv.InputError, match=r"Use quadrature.* 1\.5 at most, and one has 1\.6"):
        price(0.8)
    compiled = jax.jit(price)
    assert np.isnan(compiled(0.8))
    assert compiled(0.7) == pytest.approx(price(0.7), rel=1e-6)


def out_at_111(vol=0.01, barrier=111.0, years=1.0):
    trade = elv.Barrier(**OUT_AT_111, strike=100, barrier=barrier, expiry=years)
    return elv.price(flat(vol=vol, rate=0.1), trade)


def closed_form(vol):
    trade = elv.Barrier(**OUT_AT_111, strike=100, barrier=111, expiry=1)
    return quantlib_barrier(trade, ql.AnalyticBarrierEngine(quantlib_process(vol, 0.1)))


@pytest.mark.parametrize("traced", [{"vol": 0.01}, {"barrier": 111.0, "years": 1.0}])
def test_a_barrier_under_a_high_carry_is_right_when_traced(traced):
    price = jax.jit(lambda terms: out_at_111(**terms).value)
    assert price(traced) == pytest.approx(closed_form(0.01), abs=2e-4)


def test_a_batch_of_barriers_is_right_up_to_the_most_carry_and_nan_beyond():
    vols = jnp.array([0.2, 0.01, 0.002])
    values = jax.vmap(lambda vol: out_at_111(vol).value)(vols)
    np.testing.assert_allclose(values[:2], [closed_form(0.2), closed_form(0.01)], atol=2e-4)
    assert np.isnan(values[2])


def test_beyond_the_most_carry_the_grid_refuses_and_the_paths_serve():
    model = flat(vol=0.002, rate=0.1)
    trade = elv.Barrier(**OUT_AT_111, strike=100, barrier=110.6, expiry=1)
    with pytest.raises(elv.InputError, match=r"50 standard deviations.*Use local-vol-mc"):
        elv.price(model, trade)
    sampled = elv.price(model, trade, method="local-vol-mc")
    # With such a drift, a path that touches the barrier all but surely ends above it.
    digital = elv.price(model, elv.Digital(basket="A", type="call", strike=110.6, expiry=1)).value
    low, high = (
        elv.price(model, elv.European(basket="A", type="call", strike=k, expiry=1)).value
        for k in (100, 110.6)
    )
    assert sampled.value == pytest.approx(low - high - 10.6 * digital, rel=0.01)


@pytest.mark.parametrize("factor", [None, elv.StochasticLocalVol()], ids=["local", "stochastic"])
def test_a_grid_run_in_blocks_has_the_same_value_and_slope(monkeypatch, factor):
    surface = elv.local_vol(flat(rate=0.05), "A", 1)

    def put(strike):
        return solve(surface, VanillaPortfolio.one(jnp.ones(1), strike, -1.0), factor, 0.25)

    whole = jax.jit(jax.value_and_grad(put))(100.0)
    monkeypatch.setattr(lattice, "_MOST_HELD", 0)
    in_blocks = jax.jit(jax.value_and_grad(lambda strike: put(strike)))(100.0)
    np.testing.assert_allclose(in_blocks, whole, rtol=1e-10)
