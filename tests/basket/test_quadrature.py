import chex
import jax
import numpy as np
import pytest
from scipy.special import ndtr

import elvjax as elv
from tests.basket.sampled import sampled_values, time_values, vol_gaps
from tests.cases import pair, reference_rows

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

MONEYNESS = np.linspace(0.7, 1.3, 7)
FIVE = dict.fromkeys(["UNH", "HD", "GS", "MSFT", "CRM"], 1.0)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "table", ["basket_krekel_exact", "basket_choi2018", "spread_negative_weights"]
)
def test_published_baskets_and_spreads_within_1e_4_of_gross_value(data, table):
    for row in reference_rows(data, table):
        spots, vols, yields, shares, correlation = (
            np.array(str(row[key]).split(";"), float)
            for key in ("spots", "vols", "div_yields", "weights", "corr")
        )
        names = [f"S{number}" for number in range(len(spots))]
        spots, yields, basket = (dict(zip(names, x, strict=True)) for x in (spots, yields, shares))
        matrix = correlation.reshape(len(names), -1) if correlation.size > 1 else correlation[0]
        model = elv.lognormal_model(spots, vols, matrix, rate=row["rate"], yields=yields)
        option = elv.European(
            basket=basket, type=row["option"], strike=row["strike"], expiry=row["T"]
        )
        price = elv.price(model, option, paths=2**19)
        gross = np.abs(shares) @ list(spots.values())
        assert abs(price.value - row["value"]) <= 1e-4 * gross, (row, price)


def two_lognormal_calls(amounts, deviations, correlation, strikes):
    """Black's formula for the first leg given the second, summed over the second."""
    z = np.linspace(-10, 12, 40_001)
    (first, second), (s, t) = amounts, deviations
    rest = strikes[:, None] - second * np.exp(t * z - t**2 / 2)
    forward = first * np.exp(s * correlation * z - (s * correlation) ** 2 / 2)
    width = s * np.sqrt(1 - correlation**2) + 1e-12
    d = np.log(forward / np.maximum(rest, 1e-100)) / width + width / 2
    return np.average(forward * ndtr(d) - rest * ndtr(d - width), 1, np.exp(-(z**2) / 2))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("vols", [(0.02, 0.03), (0.2, 0.2), (0.3, 0.5), (0.1, 1.0)])
def test_two_names_are_exact_at_every_correlation(sign, vols):
    moves = np.linspace(-1.5, 1.5, 7) * max(vols)
    strikes = np.exp(moves) if sign > 0 else moves / 3
    for correlation in (0.0, 0.5, 0.9, 0.95, 0.99, 1.0):
        model = pair(correlation, vols, (1.0, 1.0), 0.0, (0.0, 0.0))
        basket = model.basket({"A": 0.5, "B": 0.5 * sign})
        calls = time_values(basket, 1.0, strikes) + np.maximum((sign > 0) - strikes, 0)
        exact = two_lognormal_calls((0.5, 0.5 * sign), vols, correlation, strikes)
        assert calls == pytest.approx(exact, abs=4e-5), correlation


def test_a_short_basket_is_the_mirror_of_a_long_one():
    long, short = (pair().basket({"A": sign, "B": 2 * sign}) for sign in (1, -1))
    strikes = 200 * MONEYNESS
    assert time_values(short, 1.0, -strikes) == pytest.approx(time_values(long, 1.0, strikes))


@pytest.mark.parametrize("names", ["one", "two", "five", "thirty", "dominant"])
def test_the_dow_agrees_with_a_long_sobol_run_within_1_bp(dow_fit, names):
    everyone = dict.fromkeys(dow_fit.model.members, 1.0)
    shares = {
        "one": {"GS": 1.0},
        "two": {"UNH": 1.0, "HD": 1.0},
        "five": FIVE,
        "thirty": everyone,
        "dominant": everyone | {"MSFT": 60.0},
    }[names]
    gaps, errors = vol_gaps(dow_fit.model, shares, 1.0, MONEYNESS, 2**21)
    assert np.abs(gaps).max() < 1 and errors.max() < 0.5, (gaps, errors)


def test_a_dow_spread_agrees_with_a_long_sobol_run(dow_fit):
    basket = dow_fit.model.basket({"UNH": 1.0, "HD": -1.0})
    strikes = float(basket.spot) + np.linspace(-150, 150, 7)
    gross = float(np.abs(basket.shares) @ basket.spots)
    sampled = np.array(sampled_values(basket, 1.0, strikes, 2**21).value)
    assert time_values(basket, 1.0, strikes) == pytest.approx(sampled, abs=1e-5 * gross)


def test_one_name_has_its_own_smile_whatever_the_kernel(small_fit):
    model, fitted = small_fit.model, small_fit.members[4]
    tiny = {fitted.quotes.ticker: 1.0, "S02": 1e-9}
    for each in (model, elv.with_kernel(model, elv.Gaussian(0.9))):
        found = elv.smile(each, tiny, fitted.quotes.years, strikes=fitted.quotes.strikes)
        assert found.vols == pytest.approx(fitted.vols, abs=1e-5)


def test_the_slope_in_time_at_a_kernels_expiry_counts_the_other_kernel(small_fit):
    """The earlier kernel has no weight there, but its weight has a derivative."""
    basket = small_fit.model.basket("INDEX")

    def value(years):
        return time_values(basket, years, 1000 * MONEYNESS)

    slope = jax.jvp(value, (1.0,), (1.0,))[1]
    assert slope == pytest.approx(np.array(value(1.0) - value(1 - 1e-6)) / 1e-6, rel=1e-4)


def test_a_new_basket_strike_or_expiry_compiles_nothing(small_fit):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def forward(basket, years):
        return basket.forward(years)

    for shares, years in (({"S01": 1, "S02": 2}, 1.0), ({"S03": 1, "S05": 2, "S09": 3}, 0.3)):
        assert forward(small_fit.model.basket(shares, years), years) > 0


@pytest.mark.parametrize("kind", [elv.BestOf, elv.WorstOf])
def test_extremes_of_skewed_names_agree_with_sampling(small_fit, kind):
    for side in ("call", "put"):
        terms = {"basket": "S01,S02,S03", "strike": "95%", "expiry": 0.8, "on": "performance"}
        exact = elv.price(small_fit.model, kind(type=side, **terms))
        sampled = elv.price(small_fit.model, kind(type=side, **terms), method="mc")
        assert exact.method == "quadrature"
        assert abs(exact.value - sampled.value) < 3.5 * sampled.std_error < 3e-4


def test_the_papers_monte_carlo_matches_the_quadrature():
    kernel = elv.Merton(0.1, 0.5, 0.25, -0.1, 0.02, 0.5)
    stocks = elv.Marginal.lognormal(np.array([0.2, 0.3]))
    model = elv.build_model({"A": 100.0, "B": 50.0}, {1.0: stocks}, kernel)
    strikes = 150 * MONEYNESS
    exact = time_values(model.basket({"A": 1, "B": 1}), 1.0, strikes)
    sampled = elv.monte_carlo(
        kernel, elv.collocate(kernel, stocks), np.array([100.0, 50.0]), strikes, strikes >= 150,
        sampling="sobol",
    )  # fmt: skip
    assert np.all(np.abs(sampled.value - exact) < 3.5 * sampled.std_error)
    assert sampled.std_error.max() < 0.01


def test_pitfall_a_wide_exchange_option_is_worth_margrabes_value():
    model = elv.lognormal_model({"A": 100.0, "B": 100.0}, 0.6, 0.5)
    for years in (1.0, 3.0, 11.0, 24.0):
        option = elv.European(basket="A=1,B=-1", type="call", strike=0, expiry=years)
        price = elv.price(model, option)
        assert price.method == "quadrature"
        assert price.value == pytest.approx(100 * (2 * ndtr(0.3 * years**0.5) - 1), abs=0.01)


def test_pitfall_the_gamma_of_a_name_that_dominates_does_not_ripple():
    model, widths = pair(0.5, (0.3, 0.5), (1.0, 100.0), 0.0, (0, 0)), np.sqrt([0.5, 0.18])
    for strike in 101 * np.array([1.25, 1.3, 1.35, 1.4]):
        option = elv.European(basket="A,B", type="call", strike=strike, expiry=2)
        down, here, up = (
            two_lognormal_calls((spot, 1.0), widths, 0.5, np.array([strike]))[0]
            for spot in (99.9, 100.0, 100.1)
        )
        gamma = elv.greeks(model, option, "gamma").gamma["B"]
        assert gamma == pytest.approx((up - 2 * here + down) / 0.01, rel=1e-3)


@pytest.mark.parametrize("others", [{}, {"C": 1e-9, "D": 1e-9}], ids=["exact", "quick"])
def test_pitfall_a_share_of_exactly_0_has_its_slope(others):
    """It is B's forward times the chance of exercise with B as the numeraire."""
    model = elv.lognormal_model(dict.fromkeys("ABCD", 100.0), [0.3, 0.2, 0.2, 0.2], 0.5)

    def value(share):
        basket = {"A": 1.0, "B": share} | others
        return elv.price(
            model, elv.European(basket=basket, type="call", strike=100, expiry=1)
        ).value

    assert jax.grad(value)(0.0) == pytest.approx(100 * ndtr(0.5 * 0.2 - 0.15), abs=0.01)


def test_five_dow_names_get_the_quick_pricer_and_wide_ones_the_exact(dow_fit):
    assert dow_fit.model.basket(FIVE, 1.0).scheme == "cumulants"
    wide = elv.lognormal_model(FIVE, [0.9, 0.5, 0.7, 0.3, 0.8], 0.1)
    assert wide.basket(FIVE, 1.0).scheme == "preintegration"


@pytest.mark.long
def test_a_traced_model_gets_the_same_pricer():
    option = elv.European(basket=FIVE, type="call", strike=5.5, expiry=1)

    def value(scale):
        model = elv.lognormal_model(FIVE, scale * np.array([0.9, 0.5, 0.7, 0.3, 0.8]), 0.3)
        return elv.price(model, option).value

    scales = np.array([0.1, 1.0])
    assert jax.jit(jax.vmap(value))(scales) == pytest.approx([*map(value, scales)], rel=1e-9)


def test_what_neither_pricer_can_vouch_for_is_sampled():
    spots = {f"S{number}": 1.0 for number in range(8)}
    model = elv.lognormal_model(spots, np.linspace(1.0, 2.5, 8), 0.99)
    basket = dict(zip(spots, [1, -1] * 4, strict=True))
    option = elv.European(basket=basket, type="call", strike=0.3, expiry=1)
    assert elv.price(model, option).method == "mc"
    with pytest.raises(elv.InputError, match=r"Use mc.*cannot vouch"):
        elv.price(model, option, method="quadrature")
