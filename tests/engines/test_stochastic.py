"""The stochastic-local model, against local vol, QuantLib and its own second engine."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql

import elvjax as elv
from elvjax.engines.pde.leverage import calibrate_leverage
from experiments.benchmarks.barrier import TODAY, quantlib_barrier, quantlib_process
from tests.cases import flat, moved, skewed, vol_errors

FACTOR = elv.StochasticLocalVol(mean_reversion=2.0, vol_of_variance=1.8, correlation=-0.6)
STILL = dataclasses.replace(FACTOR, mixing=0.0)
LONG_RUN = 0.04
TERMS = {"basket": "A", "strike": 100.0, "expiry": 1.0}
UP = elv.Barrier(**TERMS, type="call", barrier=130, knock="up-and-out")
DOWN = elv.Barrier(**TERMS, type="put", barrier=80, knock="down-and-out", rebate=1)
BERMUDAN = elv.Bermudan(**TERMS, type="put", exercises=12)
NOTE = elv.Note(**TERMS, calls=4, call_price=1.05)
ASIAN = elv.Asian(**TERMS, type="call", fixings=4)
NOISY_BUMP = pytest.mark.xfail(
    strict=True,
    reason="a day's bump moves the bridge's spans, and so scatters by 12% between seeds",
)


def heston(process):
    spot = ql.QuoteHandle(ql.SimpleQuote(process.x0()))
    curves = process.riskFreeRate(), process.dividendYield()
    noise = FACTOR.vol_of_variance * LONG_RUN**0.5
    parameters = LONG_RUN, FACTOR.mean_reversion, LONG_RUN, noise, FACTOR.correlation
    return ql.HestonModel(ql.HestonProcess(*curves, spot, *parameters))


def by_quantlib(trade, model, leverage):
    """Its error at a barrier is of first order in time, so two step counts are extrapolated."""
    scheme = ql.FdmSchemeDesc.Hundsdorfer()
    coarse, fine = (
        quantlib_barrier(
            trade, ql.FdHestonBarrierEngine(model, steps, 150, 40, 0, scheme, leverage)
        )
        for steps in (200, 400)
    )
    return 2 * fine - coarse


def test_vanillas_keep_their_vols_within_5_bp():
    errors = [vol_errors(skewed(), "A", years, 3, stochastic_vol=FACTOR) for years in (0.1, 3.0)]
    assert np.abs(errors).max() < 5


@pytest.mark.parametrize("product", [UP, BERMUDAN, NOTE], ids=lambda product: product.product)
def test_no_mixing_is_local_vol_and_full_mixing_is_not(product):
    local, still, mixed = (
        elv.price(skewed(), product, stochastic_vol=factor).value
        for factor in (None, STILL, FACTOR)
    )
    assert still == pytest.approx(local, rel=1e-4)
    assert abs(mixed - local) > 20 * abs(still - local)


def test_a_barrier_matches_quantlib_with_its_own_leverage():
    """On a flat smile, since QuantLib's leverage does not reprice vanillas under a steep one.

    The bound, a tenth of what the factor adds, is the order of QuantLib's change with its grid.
    """
    model = flat(rate=0.03, dividends=0.01)
    process = quantlib_process(elv.local_vol(model, "A", 1), 1.0)
    settings = ql.HestonSLVFokkerPlanckFdmParams(
        101, 51, 1000, 50, 100.0, 5, 2, 0.1, 1e-4, 10000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5,
        ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log,
        ql.FdmSchemeDesc.ModifiedCraigSneyd(),
    )  # fmt: skip
    factor, local = heston(process), ql.LocalConstantVol(TODAY, 0.2, ql.Actual365Fixed())
    leverage = ql.HestonSLVFDMModel(local, factor, TODAY + 365, settings).leverageFunction()
    ours, unmixed = (elv.price(model, UP, stochastic_vol=one).value for one in (FACTOR, STILL))
    assert ours == pytest.approx(by_quantlib(UP, factor, leverage), abs=0.1 * (ours - unmixed))


def test_barriers_with_a_skew_match_quantlib_with_our_leverage():
    surface = elv.local_vol(skewed(), "A", 1)
    table = jax.jit(calibrate_leverage)(surface, FACTOR, 1.0)
    times, levels = np.asarray(table.times), np.geomspace(10, 400, 601)

    def squared(years):
        states = surface.states(years, levels)
        return surface.variance(years, states) * table.split(years, states)[1] / LONG_RUN

    rows = np.sqrt(jax.jit(jax.vmap(squared))(times)).T.tolist()
    leverage = ql.FixedLocalVolSurface(
        TODAY, times.tolist(), levels.tolist(), ql.Matrix(rows), ql.Actual365Fixed()
    )
    leverage.enableExtrapolation()
    factor = heston(quantlib_process(surface, 1.0))
    for trade in (UP, DOWN):
        ours = elv.price(skewed(), trade, stochastic_vol=FACTOR).value
        assert ours == pytest.approx(by_quantlib(trade, factor, leverage), abs=0.01)


def test_paths_agree_with_the_grid_on_a_barrier():
    grid, paths = (
        elv.price(skewed(), DOWN, method=name, stochastic_vol=FACTOR)
        for name in ("pde", "local-vol-mc")
    )
    assert abs(paths.value - grid.value) < 3 * paths.std_error


@pytest.mark.parametrize(
    ("product", "which"),
    [
        (NOTE, "delta,gamma,theta,vega"),
        pytest.param(ASIAN, "delta,theta,vega", marks=NOISY_BUMP),
    ],
    ids=["callable note", "asian"],
)
@pytest.mark.slow
def test_greeks_match_differences(product, which):
    options = {"stochastic_vol": FACTOR, "paths": 4096}

    def value(step=0.0, **terms):
        changed = dataclasses.replace(product, **terms)
        return elv.price(moved(skewed(), A=step), changed, **options).value

    greeks = elv.greeks(skewed(), product, which, **options)
    down, middle, up = value(-1.0), value(), value(1.0)
    assert greeks.delta["A"] == pytest.approx((up - down) / 2, rel=0.01)
    if greeks.gamma:
        assert greeks.gamma["A"] == pytest.approx(up - 2 * middle + down, rel=0.05)
    dates = {"calls" if product is NOTE else "fixings": np.arange(1, 5) / 4 - 1 / 365}
    assert greeks.theta == pytest.approx(value(expiry=1 - 1 / 365, **dates) - middle, rel=0.03)


@pytest.mark.slow
def test_an_asians_theta_matches_a_bump_that_keeps_the_paths():
    options, step = {"stochastic_vol": FACTOR, "paths": 4096}, 0.01 / 365
    greeks = elv.greeks(skewed(), ASIAN, "theta", **options)
    sooner = dataclasses.replace(ASIAN, expiry=1 - step, fixings=np.arange(1, 5) / 4 - step)
    change = elv.price(skewed(), sooner, **options).value - greeks.price.value
    assert greeks.theta == pytest.approx(100 * change, rel=0.03)


def test_a_factor_out_of_range_is_refused():
    with pytest.raises(elv.InputError, match=r"mixing is 1\.5"):
        elv.StochasticLocalVol(mixing=1.5)
