"""Quantos under every engine: published values, independent simulations, and derivatives."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elvjax as elv
from elvjax.engines.contract import Options, resolve
from elvjax.engines.joint.engine import path_mean
from elvjax.engines.limits import price_bounds
from elvjax.engines.local_vol_mc.engine import _path_generator
from elvjax.engines.valuation import chain_of, tabulated
from tests.cases import moved, reference_rows

slow = pytest.mark.slow
ENGINES = ["quadrature", "mc", "pde", "local-vol-mc", "joint-mc"]
PAID = 0.03
FOREIGN = {
    "A": {"rate": 0.01, "fx_vol": 0.16, "fx_correlation": 0.5},
    "B": {"rate": 0.05, "fx_vol": 0.1, "fx_correlation": -0.4},
}
SPOTS, VOLS, CORRELATION = {"A": 100.0, "B": 50.0}, np.array([0.2, 0.3]), 0.5
RATES = np.array([terms["rate"] for terms in FOREIGN.values()])
COVARIANCES = np.array([terms["fx_vol"] * terms["fx_correlation"] for terms in FOREIGN.values()])
PUT = {"type": "put", "expiry": 2.0}
WORST_OF = elv.European(basket="A,B", underlying="worst-of", strike=0.9, **PUT)
NOTE = elv.Autocallable(
    basket="A,B", underlying="worst-of", expiry=2.0, observations=4, coupon=0.04,
    coupon_barrier=0.8, knock_in=0.7,
)  # fmt: skip


def of_row(row, **others):
    terms = {"rate": row["asset_rate"], "fx_vol": row["fx_vol"], "fx_correlation": row["corr"]}
    return elv.lognormal_model(
        {"A": row["spot"]}, row["vol"], rate=row["pay_rate"], yields={"A": row["div_yield"]},
        quanto={"A": terms}, **others,
    )  # fmt: skip


def terms_of(row):
    return {"basket": "A", "type": row["option"], "strike": row["strike"], "expiry": row["T"]}


def lognormal():
    return elv.lognormal_model(SPOTS, VOLS, CORRELATION, rate=PAID, quanto=FOREIGN)


def lognormal_twin():
    """The same law with no second currency: each drift is written as a yield."""
    yields = dict(zip(SPOTS, PAID - RATES + COVARIANCES * VOLS, strict=True))
    return elv.lognormal_model(SPOTS, VOLS, CORRELATION, rate=PAID, yields=yields)


def skewed(quanto=FOREIGN):
    def marginals(years):
        each = [elv.Sabr(alpha=vol, beta=0.5, rho=-0.5, nu=0.4, years=years) for vol in VOLS]
        return jax.tree.map(lambda *rows: jnp.stack(rows), *(one.marginal() for one in each))

    smiles = {years: marginals(years) for years in (1.0, 2.0)}
    return elv.build_model(SPOTS, smiles, elv.Gaussian(CORRELATION), rate=PAID, quanto=quanto)


def assert_close(found, expected, tolerance):
    assert abs(found.value - expected) <= tolerance + 4 * (found.std_error or 0.0)


@pytest.mark.parametrize("method", ENGINES)
def test_published_europeans(data, method):
    rows = [row for row in reference_rows(data, "quanto_composite") if row["kind"] == "quanto"]
    assert rows
    for row in rows:
        paths = {"paths": 16_384} if method.endswith("mc") else {}
        found = elv.price(of_row(row), elv.European(**terms_of(row)), method=method, **paths)
        share = 1e-7 if method == "quadrature" else 2e-5
        assert_close(found, row["recomputed"], 1e-6 + share * row["value"])


@slow
@pytest.mark.parametrize("method", ["pde", "local-vol-mc", "joint-mc"])
def test_published_barriers(data, method):
    for row in reference_rows(data, "quanto_barrier"):
        terms = terms_of(row) | {"rebate": row["rebate_at_hit"]}
        knock = "out" if row["barrier_type"].endswith("out") else "in"
        if row["upper"] is None:
            trade = elv.Barrier(**terms, barrier=row["lower"], knock=f"down-and-{knock}")
        else:
            trade = elv.DoubleBarrier(**terms, lower=row["lower"], upper=row["upper"], knock=knock)
        assert_close(elv.price(of_row(row), trade, method=method), row["recomputed"], 2e-4)


def american_on_a_tree(row, steps):
    """A binomial tree of the price over its forward, which falls by the cash on the ex-date."""
    step, carry = row["T"] / steps, row["asset_rate"] - row["div_yield"]
    move, ex_date = row["vol"] * np.sqrt(step), row["dividend_T"]
    drift = -row["corr"] * row["fx_vol"] * row["vol"] * step - np.log(np.cosh(move))
    values = np.zeros(steps + 2)
    for at in range(steps, -1, -1):
        paid = row["cash_dividend"] * np.exp(-carry * ex_date) * (at * step > ex_date + 1e-9)
        forward = (row["spot"] - paid) * np.exp(carry * at * step)
        levels = forward * np.exp(at * drift + move * np.arange(-at, at + 1, 2))
        held = np.exp(-row["pay_rate"] * step) * (values[1:] + values[:-1]) / 2
        values = np.maximum(held, levels - row["strike"])
    return values[0]


@slow
@pytest.mark.parametrize(("method", "tolerance"), [("pde", 1e-3), ("joint-mc", 0.01)])
def test_the_american_with_a_cash_dividend(data, method, tolerance):
    (row,) = reference_rows(data, "quanto_american")
    model = of_row(row, dividends={"A": [(row["dividend_T"], row["cash_dividend"])]})
    # With a whole number of steps a day, one ends on the ex-date.
    expected = np.mean([american_on_a_tree(row, 275 * daily) for daily in (40, 41)])
    assert_close(
        elv.price(model, elv.American(**terms_of(row)), method=method), expected, tolerance
    )


@pytest.fixture(scope="module")
def simulated():
    """The skewed pair's performances each half year, by Euler steps in NumPy on its local vols."""
    steps, paths, random = 200, 200_000, np.random.default_rng(0)
    step, states = 2 / steps, np.linspace(-4, 2, 601)
    middles, own = (np.arange(steps) + 0.5) * step, skewed(None)
    tables = [
        np.asarray(elv.local_vol(own, name, 2.0).vols(middles, spot * np.exp(states)))
        for name, spot in SPOTS.items()
    ]
    root = np.linalg.cholesky([[1, CORRELATION], [CORRELATION, 1]])
    logs, kept = np.zeros((2, paths)), []
    for at, years in enumerate(middles):
        # The tables are about forwards that grow at the rate paid.
        vols = np.array(
            [np.interp(logs[i] + PAID * years, states, tables[i][at]) for i in range(2)]
        )
        shocks = root @ random.standard_normal((2, paths // 2)) * np.sqrt(step)
        logs += vols * (np.hstack([shocks, -shocks]) - (vols / 2 + COVARIANCES[:, None]) * step)
        if (at + 1) % 50 == 0:
            kept.append(np.exp(logs + RATES[:, None] * (at + 1) * step))
    return np.array(kept)


def assert_matches(found, payments, bias):
    assert_close(found, payments.mean(), bias + 3 * payments.std() / np.sqrt(len(payments)))


@slow
def test_a_skewed_worst_of_put_matches_an_independent_simulation(simulated):
    payments = np.exp(-2 * PAID) * np.maximum(0.9 - simulated[-1].min(axis=0), 0.0)
    assert_matches(elv.price(skewed(), WORST_OF, method="joint-mc"), payments, 1e-4)


@slow
def test_a_skewed_worst_of_note_matches_an_independent_simulation(simulated):
    worst = simulated.min(axis=1)
    alive, payments = np.ones(worst.shape[1]), 0.0
    for at, level in enumerate(worst):
        repaid = np.where(level > 0.7, 1.0, level) if at == 3 else level >= 1
        payments += np.exp(-PAID * (at + 1) / 2) * alive * (0.04 * (level >= 0.8) + repaid)
        alive *= level < 1
    assert_matches(elv.price(skewed(), NOTE), payments, 1e-4)


@slow
@pytest.mark.parametrize(
    ("trade", "options", "tolerance"),
    [
        (WORST_OF, {"method": "quadrature"}, 1e-7),
        (WORST_OF, {"method": "mc"}, 1e-7),
        (NOTE, {"method": "joint-mc"}, 1e-4),
        (elv.Forward(basket="A=1,B=-3", strike=-40.0, expiry=2.0), {}, 1e-7),
        (elv.Stock(basket="A=1,B=2"), {}, 1e-12),
        (elv.VarianceSwap(basket="A", strike=0.1, expiry=2.0), {}, 1e-7),
        (elv.Lookback(basket="A", **PUT), {"method": "pde"}, 1e-3),
        (elv.Asian(basket="A", strike=100.0, fixings=8, **PUT), {"method": "local-vol-mc"}, 1e-3),
        (elv.European(basket="A=-1", strike=-100.0, **PUT), {"method": "pde"}, 1e-3),
    ],
)
def test_under_flat_vols_the_drift_is_a_yield(trade, options, tolerance):
    expected = elv.price(lognormal_twin(), trade, **options).value
    assert elv.price(lognormal(), trade, **options).value == pytest.approx(expected, abs=tolerance)


@slow
@pytest.mark.parametrize(
    ("basket", "strike", "method", "share"),
    [
        ("A=1,B=2", 200.0, "pde", 0.002),
        ("A=-1,B=-2", -200.0, "pde", 0.002),
        ("A=1,B=-2", 0.0, "pde", 0.02),
        ("A=1,B=-2", 0.0, "local-vol-mc", 0.02),
    ],
)
def test_the_projection_of_one_currency_s_drift_on_a_basket(basket, strike, method, share):
    """The quadrature is exact under flat vols. A spread is off by 1.6%, so `auto` avoids it."""
    terms = dict.fromkeys(SPOTS, FOREIGN["A"] | {"fx_correlation": 0.25})
    model = elv.lognormal_model(SPOTS, VOLS, CORRELATION, rate=PAID, quanto=terms)
    put = elv.European(basket=basket, strike=strike, **PUT)
    expected = elv.price(model, put, method="quadrature").value
    assert elv.price(model, put, method=method).value == pytest.approx(expected, rel=share)


@slow
def test_a_quanto_basket_goes_to_joint_paths():
    put = elv.American(basket="A=1,B=2", strike="100%", **PUT)
    assert resolve(lognormal(), put, Options())[1].method == "joint-mc"
    assert resolve(lognormal_twin(), put, Options())[1].method == "pde"


def test_a_forward_integrates_the_forward_vol():
    smiles = {1.0: elv.Marginal.lognormal(0.4), 2.0: elv.Marginal.lognormal(np.hypot(0.4, 0.1))}
    model = elv.build_model({"A": 100.0}, smiles, elv.Gaussian(0.0), quanto={"A": FOREIGN["A"]})
    found = elv.price(model, elv.Forward(basket="A", strike=100.0, expiry=1.5)).value
    assert found + 100 == pytest.approx(100 * np.exp(1.5 * RATES[0] - COVARIANCES[0] * 0.45))


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "local-vol-mc"},
        {"method": "joint-mc"},
        {"method": "pde", "stochastic_vol": elv.StochasticLocalVol()},
        {"method": "local-vol-mc", "stochastic_vol": elv.StochasticLocalVol()},
    ],
)
def test_one_skewed_name_has_one_price_on_paths_and_on_the_grid(options):
    put = elv.European(basket="A", strike=95.0, **PUT)
    expected = elv.price(skewed(), put, method="pde").value
    assert_close(elv.price(skewed(), put, **options), expected, 5e-3)


@slow
def test_a_quanto_variance_swap_is_priced_on_paths():
    swap = elv.VarianceSwap(basket="A", strike=0.2, expiry=2.0)
    quanto, joint = (elv.price(skewed(), swap, method=method) for method in ("auto", "joint-mc"))
    assert quanto.method == "local-vol-mc"
    assert abs(quanto.value - joint.value) < 4 * np.hypot(quanto.std_error, joint.std_error)


@slow
def test_under_a_vol_factor_the_drift_follows_the_vol():
    """A little of the factor leaves a flat smile's price nearly as it is."""
    expected = elv.price(lognormal_twin(), WORST_OF, method="joint-mc", vol_factor=0.1)
    found = elv.price(lognormal(), WORST_OF, method="joint-mc", vol_factor=0.1)
    assert found.value == pytest.approx(expected.value, abs=3e-4)


def with_tables(trade, **options):
    basket, contract, *_ = resolve(skewed(), trade, Options(**options))
    return tabulated(basket, contract, chain_of(basket, contract), "the pair")[:2]


@slow
@pytest.mark.parametrize("vol_factor", [None, 0.4])
def test_hedges_on_joint_paths_have_no_drift(vol_factor):
    note = dataclasses.replace(NOTE, basket={"A": 1.0, "B": 0.01}, underlying="basket",
                               coupon_barrier="80%", knock_in="70%")  # fmt: skip
    basket, contract = with_tables(note, method="joint-mc", vol_factor=vol_factor, paths=32_768)
    means, errors = jax.jit(path_mean, static_argnums=0)(
        lambda _, paths: paths.hedge_moves().T, basket, contract
    )
    # The drift is 0.8 from one date to the next.
    assert np.all(np.abs(means) <= 4 * errors) and errors.max() < 0.05


@slow
@pytest.mark.parametrize("factor", [None, elv.StochasticLocalVol()], ids=["local", "stochastic"])
def test_hedges_on_the_basket_s_paths_have_no_drift(factor):
    put = elv.European(basket="A", strike=95.0, **PUT)
    _, contract = with_tables(put, method="local-vol-mc", stochastic_vol=factor)

    @jax.jit
    def gains(contract):
        simulate = _path_generator(contract.tables, contract)
        draw = lambda row: simulate(contract.sampler, row, 0 * row)[0].hedge_moves().mean()  # noqa: E731
        return jax.lax.map(draw, jnp.arange(contract.sampler.replicates))

    # The drift is 0.03.
    assert abs(gains(contract).mean()) < 2e-3


BASKET_PUT = elv.European(basket="A=1,B=2", strike=190.0, **PUT)
DIFFERENTIATED = [
    (BASKET_PUT, "quadrature", 1e-4),
    (WORST_OF, "mc", 0.01),
    (BASKET_PUT, "pde", 2e-3),
    (BASKET_PUT, "local-vol-mc", 0.01),
    (WORST_OF, "joint-mc", 0.01),
]


@slow
@pytest.mark.parametrize(("trade", "method", "tolerance"), DIFFERENTIATED)
def test_gradients_match_finite_differences(trade, method, tolerance):
    """In the exchange rates' vols and correlations, and in each name's smiles."""
    model = skewed()

    def value(bumps):
        parts = lambda m: (  # noqa: E731
            m.quanto.fx_vols, m.quanto.fx_correlations, m.surface.marginals.log_slopes
        )  # fmt: skip
        vols, correlations, slopes = parts(model)
        bumped = vols + bumps[:2], correlations + bumps[2:4], slopes + bumps[4:, None, None]
        return elv.price(eqx.tree_at(parts, model, bumped), trade, method=method).value

    expected = [(value(bump) - value(-bump)) / 0.01 for bump in 0.005 * np.eye(6)]
    np.testing.assert_allclose(jax.grad(value)(jnp.zeros(6)), expected, rtol=tolerance)


@slow
@pytest.mark.parametrize(("trade", "method", "tolerance"), [*DIFFERENTIATED, (NOTE, "auto", 0.03)])
def test_deltas_match_finite_differences(trade, method, tolerance):
    model = skewed()
    if trade.underlying != "basket":
        trade = dataclasses.replace(trade, initial=SPOTS)
    bump = 2.0 if method == "auto" else 0.2
    up, down = (elv.price(moved(model, A=by), trade, method=method).value for by in (bump, -bump))
    delta = elv.greeks(model, trade, ["delta"], method=method).delta["A"]
    assert delta == pytest.approx((up - down) / (2 * bump), rel=tolerance)


@slow
@pytest.mark.parametrize("method", ["quadrature", "pde"])
def test_vega_and_theta_include_the_drift(method):
    def value(vols=VOLS, expiry=2.0):
        model = elv.lognormal_model(SPOTS, vols, CORRELATION, rate=PAID, quanto=FOREIGN)
        trade = dataclasses.replace(BASKET_PUT, expiry=expiry)
        return elv.price(model, trade, method=method).value

    found = elv.greeks(lognormal(), BASKET_PUT, ["vega", "theta"], method=method)
    vegas = [(value(VOLS + bump) - value(VOLS - bump)) / 0.2 for bump in 1e-3 * np.eye(2)]
    np.testing.assert_allclose([found.vega[name] for name in SPOTS], vegas, rtol=2e-3)
    assert found.theta == pytest.approx((value(expiry=1.99) - value()) / 3.65, rel=0.01)


def test_the_forwards_bound_a_quanto_by_nothing_but_zero():
    """A put on a stock that drifts up may be worth less than it is in the money on its forward."""
    model, put = lognormal(), elv.European(basket="B", strike=100.0, **PUT)
    contract = resolve(model, put, Options())[1]
    inputs = model.selection(put.basket).at_expiry(2.0), contract.payoff, contract.underlying
    assert price_bounds(*inputs)[0] > 0
    assert price_bounds(*inputs, is_quanto=True).tolist() == [0.0, np.inf]
