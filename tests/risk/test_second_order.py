"""Second-order Greeks and standard errors, against Black's and Margrabe's closed forms."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import elvjax as elv
from tests.cases import flat, pair

CALL = {"basket": "A", "type": "call", "strike": 115.0, "expiry": 1.0}
SECOND = "gamma,vanna,volga"


def exchange(long, short, deviation):
    d = jnp.log(long / short) / deviation + deviation / 2
    return long * norm.cdf(d) - short * norm.cdf(d - deviation)


def black_second_order():
    """Gamma, vanna and volga of CALL on `flat()`."""
    hessian = jax.hessian(lambda x: exchange(x[0], 115.0, x[1] / 100))(jnp.array([100.0, 20.0]))
    return np.asarray(hessian)[[0, 0, 1], [0, 1, 1]]


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        ("quadrature", 1e-3),
        ("mc", 0.02),
        pytest.param("pde", 0.02, marks=pytest.mark.slow),
        pytest.param("local-vol-mc", 0.05, marks=pytest.mark.slow),
    ],
)
def test_every_engine_gives_blacks_gamma_vanna_and_volga(method, tolerance):
    greeks = elv.greeks(flat(), elv.European(**CALL), SECOND, method=method)
    found = [greeks.gamma["A"], greeks.vanna["A"], greeks.volga["A"]]
    np.testing.assert_allclose(found, black_second_order(), rtol=tolerance)


@pytest.mark.slow
def test_a_path_payoff_has_them_too():
    def payoff(levels):
        return jnp.maximum(levels[-1] - 115.0, 0.0)

    call = elv.PathPayoff(basket="A", expiry=1, dates=2, payoff=payoff)
    greeks = elv.greeks(flat(), call, f"{SECOND},std_errors", paths=2**17)
    for name, exact in zip(SECOND.split(","), black_second_order(), strict=True):
        error = greeks.std_errors[name]["A"]
        assert abs(getattr(greeks, name)["A"] - exact) < 4 * error < 0.4 * exact


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [("quadrature", 3e-3), ("pde", 0.03)])
def test_a_spread_has_margrabes_whole_hessian(method, tolerance):
    def margrabe(x):
        deviation = jnp.sqrt(x[2] ** 2 + x[3] ** 2 - x[2] * x[3]) / 100
        return exchange(x[0] * np.exp(-0.01), 2 * x[1], deviation)

    exact = np.asarray(jax.hessian(margrabe)(jnp.array([100.0, 50.0, 20.0, 30.0])))
    option = elv.European(basket="A=1,B=-2", type="call", strike=0.0, expiry=1.0)
    greeks = elv.greeks(pair(), option, "cross_gamma,cross_vanna,volga", method=method)
    diagonal = elv.greeks(pair(), option, "gamma", method=method).gamma

    def close(found, wanted):
        np.testing.assert_allclose(found, wanted, atol=tolerance * np.abs(wanted).max())

    close([diagonal[a] for a in "AB"], exact.diagonal()[:2])
    close([[greeks.cross_gamma[a][b] for b in "AB"] for a in "AB"], exact[:2, :2])
    close([[greeks.cross_vanna[a][b] for b in "AB"] for a in "AB"], exact[:2, 2:])
    close([greeks.volga[a] for a in "AB"], exact.diagonal()[2:])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["local-vol-mc", "joint-mc"])
def test_a_notes_gamma_is_the_same_alone_and_among_cross_gammas(method):
    terms = {"observations": 4, "coupon": "2%", "coupon_barrier": "90%", "knock_in": "80%"}
    note = elv.Autocallable(basket="A", expiry=1, memory=True, monitoring="observations", **terms)
    alone, among = (
        elv.greeks(flat(), note, which, method=method, paths=4096).gamma["A"]
        for which in ("gamma", "gamma,cross_gamma")
    )
    assert among == pytest.approx(alone, rel=1e-6)


def test_standard_errors_are_the_scatter_between_seeds():
    runs = [
        elv.greeks(flat(), elv.European(**CALL), method="mc", sampling="random", paths=3000, seed=n)
        for n in range(40)
    ]
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        values, errors = np.transpose(
            [jax.tree.leaves((getattr(run, name), run.std_errors[name])) for run in runs]
        )
        # The scatter of 40 draws is itself uncertain by 11%.
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(ddof=1), rel=0.3)
    assert "delta_error" in repr(runs[0])


@pytest.mark.optimised
@pytest.mark.skipif(
    "optimization_level=0" in os.environ["XLA_FLAGS"],
    reason="unoptimised programs round the float32 normals each in its own way",
)
def test_errors_change_no_greek_and_an_exact_engine_has_none():
    call, options = elv.European(**CALL), {"method": "mc", "sampling": "random", "paths": 3000}
    plain, full = elv.greeks(flat(), call, "delta", **options), elv.greeks(flat(), call, **options)
    assert plain.std_errors is None
    assert full.delta == pytest.approx(plain.delta, rel=1e-12)
    assert full.price.std_error == pytest.approx(plain.price.std_error, rel=1e-9)
    assert elv.greeks(flat(), call).std_errors is None


def test_sampled_greeks_and_their_errors_work_under_jit_and_vmap():
    def greeks(strike):
        call = elv.European(**CALL | {"strike": strike})
        return elv.greeks(flat(), call, method="mc", sampling="random", paths=3000)

    batch = jax.jit(jax.vmap(greeks))(jnp.array([90.0, 115.0]))
    second = [leaf[1] for leaf in jax.tree.leaves(batch)]
    np.testing.assert_allclose(second, jax.tree.leaves(greeks(115.0)), rtol=1e-7)


@pytest.mark.parametrize("method", ["quadrature", "pde"])
@pytest.mark.slow
def test_theta_brings_the_ex_date_nearer_too(method):
    def model(days):
        dividends = {"A": [(0.5 - days / 365, 10.0)]}
        return elv.lognormal_model({"A": 100.0}, 0.2, rate=0.1, dividends=dividends)

    def call(days):
        terms = CALL | {"strike": 85.0, "expiry": 1 - days / 365}
        return elv.European(**terms) if method == "quadrature" else elv.American(**terms)

    later, earlier = (elv.price(model(days), call(days)).value for days in (1, -1))
    theta = elv.greeks(model(0), call(0), "theta").theta
    assert theta == pytest.approx((later - earlier) / 2, rel=5e-3)
