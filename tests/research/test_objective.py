"""Fits to an objective of the user's own, and how well a fit knows its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import elvjax as elv
from elvjax.calibration import parameter_errors
from elvjax.calibration.own_objective import ObjectiveFit
from elvjax.numerics.least_squares import Optimum

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

REFITS = parameter_errors._REFITS


def smooth(model, market):
    return elv.quote_errors(model, market), 0.03 * jnp.diff(
        model.kernels.kernels.correlations, axis=0
    )


def put_on_five(market, expiry="1y"):
    return elv.European(basket=market.members[:5], type="put", strike="95%", expiry=expiry)


def moved(market, ticker, points):
    own = np.concatenate([np.full(len(p.vols), p.ticker == ticker) for p in market.slices])
    return market.with_vols(market.vols + points / 100 * own)


def assert_vegas_are_refits(market, objective, trade, tickers, **options):
    fit = elv.calibrate(market, objective=objective, **options)
    vegas = elv.greeks(fit.model, trade, "vega").vega
    for ticker in tickers:
        down, up = (
            elv.price(
                elv.calibrate(moved(market, ticker, x), objective=objective, **options).model, trade
            ).value
            for x in (-0.25, 0.25)
        )
        print(ticker, vegas[ticker], 2 * (up - down))
        assert vegas[ticker] == pytest.approx(2 * (up - down), rel=0.1), ticker
    return fit


def test_an_objective_that_reads_the_markets_vols_has_their_vega_in_closed_form(
    small_market, tmp_path
):
    """It asks for a correlation of twice the index's mean vol at every expiry."""
    is_index = np.concatenate(
        [np.full(len(p.vols), p.ticker == "INDEX") for p in small_market.slices]
    )

    def objective(model, market):
        return 100 * (model.kernels.kernels.correlation - 2 * market.vols[is_index].mean())

    fit, put = (
        elv.calibrate(small_market, kernel="gaussian", objective=objective),
        put_on_five(small_market),
    )
    wanted = 2 * small_market.vols[is_index].mean()
    np.testing.assert_allclose(fit.model.kernels.kernels.correlation, wanted, rtol=1e-6)
    assert fit.converged and "your objective" in str(fit) and "your objective" in fit.reasons[0]
    greeks = elv.greeks(fit.model, put, "vega,kernel,uncertainty")
    assert greeks.vega["INDEX"] == pytest.approx(0.02 * greeks.kernel.correlation.sum(), rel=1e-5)
    assert greeks.uncertainty.std > 0

    elv.save(fit.model, tmp_path / "model.json")
    loaded = elv.load(tmp_path / "model.json")
    assert elv.price(loaded, put).value == greeks.price.value
    with pytest.raises(elv.InputError, match=r"objective=f"):
        elv.greeks(loaded, put, "vega")
    assert elv.greeks(loaded, put, "fixed_kernel_vega").fixed_kernel_vega["S01"] > 0


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda model: 0.0, "two arguments"),
        (lambda model, market: None, "returned a NoneType"),
        (lambda model, market: np.array([0.0, np.nan]), "the first at place 1"),
        (lambda model, market: np.asarray(model.kernels.kernels.shifts), "cannot be traced"),
    ],
)
def test_a_faulty_objective_is_named(small_fit, objective, message):
    with pytest.raises(elv.InputError, match=message):
        elv.calibrate(small_fit.market, objective=objective, start=small_fit.model)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.1), 5, 0.5),
        optax.contrib.sam(optax.adam(0.1), optax.sgd(0.01)),
        optax.contrib.sophia(0.05),
        optax.MultiSteps(optax.lbfgs(), 2),
    ],
    ids=["lookahead", "sam", "sophia", "multisteps"],
)
def test_pitfall_an_unusual_optimiser_works_or_is_refused(optimizer):
    from elvjax.numerics.least_squares import check_optimizer, minimise

    try:
        check_optimizer("optimizer", optimizer)
    except elv.InputError as error:
        assert "optax.adam" in str(error)
    else:
        assert minimise(lambda point: point - 1, np.zeros(2), 200, optimizer).loss < 0.5


def test_a_price_on_a_grid_in_the_objective_is_warned_of(small_market, monkeypatch):
    """Its search takes minutes, so this one stays at the start."""
    put = elv.American(basket="S01", type="put", strike="95%", expiry="1y")

    def stay(self, start, data, search):
        return Optimum(start, *np.array([0.0, 0]), np.array(True), np.zeros(0))

    monkeypatch.setattr(ObjectiveFit, "search", stay)
    fit = elv.calibrate(small_market, objective=lambda model, _: elv.price(model, put).value)
    assert any("a price by pde" in message for message in fit.warnings)


@pytest.mark.slow
def test_quote_errors_as_the_objective_give_the_default_fit(dow_fit):
    fit = elv.calibrate(dow_fit.market, objective=elv.quote_errors)
    for expiry in ("1m", "9m", "2y"):
        put = put_on_five(fit.market, expiry)
        assert elv.price(fit.model, put).value == pytest.approx(
            elv.price(dow_fit.model, put).value, rel=1e-3
        )


@pytest.mark.slow
def test_with_a_penalty_across_expiries_vega_is_a_refits(dow_market, tmp_path):
    fit = assert_vegas_are_refits(dow_market, smooth, put_on_five(dow_market), ["DJX", "UNH"])
    elv.write_report(fit, tmp_path / "report.html")
    assert "correlations[2]" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.heavy
def test_with_a_price_as_a_target_vega_is_a_refits(dow_fit):
    market = dow_fit.market
    swap = elv.VarianceSwap(basket="DJX", expiry="1y", strike=0.0)
    target = 1.05 * elv.price(dow_fit.model, swap).value

    def objective(model, market):
        return elv.quote_errors(model, market), elv.price(model, swap).value / target - 1

    fit = assert_vegas_are_refits(market, objective, put_on_five(market), ["DJX"])
    assert elv.price(fit.model, swap).value == pytest.approx(target, rel=1e-3)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.xfail(strict=True, reason="1.25 against 1.6: the lower refit finds another optimum")
def test_a_note_on_joint_paths_can_be_a_target():
    market = elv.synthetic_market(names=6, expiries=["1y"])
    note = elv.Autocallable(
        basket=market.members[:3], underlying="worst-of", expiry="1y", observations=4,
        coupon="2%", knock_in="70%", notional=100,
    )  # fmt: skip

    def value(model):
        return elv.price(model, note, paths=8192, vol_factor=0.5, resolution=0.5).value

    target = value(elv.calibrate(market).model) + 0.1

    def objective(model, market):
        return [elv.quote_errors(model, market), 0.1 * (value(model) - target)]

    fit = assert_vegas_are_refits(market, objective, put_on_five(market), ["INDEX"])
    assert value(fit.model) == pytest.approx(target, abs=0.03)


@pytest.mark.slow
def test_a_calibration_to_an_objective_works_under_grad():
    market = elv.synthetic_market(names=6, expiries=["6m", "1y"])
    put = put_on_five(market)

    def value(vols):
        return elv.price(elv.calibrate(market.with_vols(vols), objective=smooth).model, put).value

    vegas = elv.greeks(elv.calibrate(market, objective=smooth).model, put, "quotes").quotes.vega
    assert 0.01 * jax.grad(value)(market.vols).sum() == pytest.approx(vegas.sum(), rel=1e-3)


def scatter_of_refits(fit, count):
    market, random = fit.market, np.random.default_rng(1)
    bids, asks = np.hstack([(part.bid_vols, part.ask_vols) for part in market.slices])
    rows = []
    for _ in range(count):
        vols = np.where(
            np.isnan(bids), market.vols, bids + (asks - bids) * random.random(len(bids))
        )
        kernels = elv.calibrate(market.with_vols(vols)).model.kernels.kernels
        fields = (
            kernels.probabilities,
            kernels.shifts[:, 1:],
            kernels.widths[:, 1:],
            kernels.correlations,
        )
        rows.append(np.hstack(fields)[: fit.model.kernel_expiries])
    return np.std(rows, axis=0, ddof=1)


@pytest.mark.slow
@pytest.mark.heavy
def test_parameter_errors_are_the_scatter_of_refits_on_the_dow(dow_fit, monkeypatch):
    monkeypatch.setattr(parameter_errors, "_REFITS", REFITS)
    found = parameter_errors.parameter_errors(dow_fit.model)
    ratios = (found.errors / scatter_of_refits(dow_fit, 100))[~found.fixed_by_prior]
    print(ratios.min(), ratios.max(), found.fixed_by_prior.sum())
    assert np.all((ratios > 1 / 1.5) & (ratios < 1.5)), ratios


@pytest.mark.slow
def test_refits_give_the_first_orders_error_where_the_fit_is_linear(monkeypatch):
    fit = elv.calibrate(elv.synthetic_market(names=4, expiries=["1y"]), kernel="gaussian")
    monkeypatch.setattr(parameter_errors, "_REFITS", REFITS)
    refitted = fit.parameter_errors
    monkeypatch.setattr(parameter_errors, "_MOST_MEMBERS_REFITTED", 0)
    linear = parameter_errors.parameter_errors(fit.model)
    assert (refitted.method, linear.method, linear.names) == (
        "refits",
        "first order",
        ("correlation",),
    )
    np.testing.assert_allclose(refitted.errors, linear.errors, rtol=0.3)
    assert linear.errors > 1e-3 and linear.prior_shares < 0.05 and not linear.fixed_by_prior
