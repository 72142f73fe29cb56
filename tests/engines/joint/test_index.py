"""Joint paths that are fitted to an index, against the quadrature and against bumping."""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy.stats import median_abs_deviation

import elvjax as elv
from elvjax.engines.contract import Options, resolve
from elvjax.programs.stage import sharing
from elvjax.risk.derivatives import Derivatives
from tests.engines.joint.test_vol_factor import bumped_delta, refitted_vega

THREE = {"UNH": 1, "GS": 1, "MSFT": 1}
NOTE = elv.Autocallable(
    basket=THREE, underlying="worst-of", expiry=2.0, observations=8, coupon=0.025,
    coupon_barrier="70%", knock_in="60%",
)  # fmt: skip
pytestmark = [
    pytest.mark.slow,
    pytest.mark.heavy,
    pytest.mark.filterwarnings("ignore::elvjax.ElvWarning"),
]


def read_dia(folder, chains):
    terms = {"date": folder.name[4:], "rate": 0.04, "exercise": "american", "proxy_missing": True}
    with warnings.catch_warnings(action="ignore", category=elv.ElvWarning):
        market = elv.read_market(folder / chains, folder / "weights.csv", "DIA", **terms)
        return elv.calibrate(market).model


@pytest.fixture(scope="module")
def dia_model(data):
    return read_dia(data / "dia_2026-07-10", "chains.csv")


def largest_errors(fit):
    members = np.abs(list(fit.member_errors.values())).max()
    return members, np.abs(fit.basket_errors).max(), np.abs(fit.worst_of_errors).max()


@pytest.mark.parametrize("underlying", ["basket", "worst-of"])
def test_the_paths_give_the_dows_smiles_and_worst_of(dow_fit, underlying):
    fit = elv.path_fit(dow_fit.model, THREE, 2.0, underlying=underlying)
    np.testing.assert_allclose(fit.years, [1, 2])
    members, basket, worst_of = largest_errors(fit)
    assert members < 0.004 and basket < 0.004 and worst_of < 0.003, fit


def test_a_price_on_the_paths_is_the_quadratures(dow_fit):
    put = elv.European(basket=THREE, underlying="worst-of", type="put", strike=0.8, expiry=2.0)
    found = elv.price(dow_fit.model, put, method="joint-mc").value
    assert found == pytest.approx(elv.price(dow_fit.model, put).value, abs=0.003)


def test_pitfall_a_worst_of_put_on_all_of_dia_is_the_quadratures(dia_model):
    basket = dict.fromkeys(dia_model.members, 1)
    put = elv.European(basket=basket, underlying="worst-of", type="put", strike=0.7, expiry=1.0)
    found = elv.price(dia_model, put, method="joint-mc").value
    assert found == pytest.approx(elv.price(dia_model, put).value, abs=0.0015)


def test_pitfall_the_paths_of_a_spread_are_fitted_to_the_spread(dia_model):
    put = elv.European(basket="JPM=1,GS=-0.32", type="put", strike=-60.0, expiry=1.0)
    found = elv.price(dia_model, put, method="joint-mc")
    assert found.value == pytest.approx(elv.price(dia_model, put).value, rel=0.01)


def test_the_vol_factor_is_steady_from_one_day_to_another(dia_model, data):
    later = read_dia(data / "dia_2026-07-14", "chains.csv.gz")
    for basket in ("JPM,CAT,MSFT", "KO,NVDA,CVX"):
        sizes = [
            elv.path_fit(one, basket, 1.0, paths=2048).vol_factor for one in (dia_model, later)
        ]
        assert abs(sizes[1] - sizes[0]) < 0.1


def test_pitfall_no_seed_gives_a_wild_gamma_on_raw_chains(dia_model):
    """The surface is held, since its own second derivative is the same for every seed."""
    note = dataclasses.replace(NOTE, underlying="basket")

    def gamma(**options):
        basket, contract, *_ = resolve(dia_model, note, Options(**options))
        trade = Derivatives(basket, contract, "", False)
        return trade.gamma(trade.motion(basket.spots, is_alone=True))

    with sharing():
        gammas = np.array([gamma(method="local-vol-mc", seed=seed) for seed in range(20)])
    assert np.abs(gammas - gamma()).max() < 4 * median_abs_deviation(gammas, scale="normal")


def deltas_and_gammas(model, note, seeds, **options):
    """By seed, Greek and name, per unit of each spot's logarithm."""
    spots = np.array([model.spots[model.tickers.index(ticker)] for ticker in note.basket])
    runs = (elv.greeks(model, note, "delta,gamma", seed=seed, **options) for seed in range(seeds))
    found = [[[one[t] for t in note.basket] for one in (run.delta, run.gamma)] for run in runs]
    return np.array(found) * [spots, spots**2]


def test_a_notes_deltas_and_gammas_scatter_little_between_seeds(dow_fit):
    runs = deltas_and_gammas(dow_fit.model, NOTE, 20)
    scatter = runs.std(axis=0, ddof=1).max(axis=1) / np.abs(runs.mean(axis=0)).max(axis=1)
    assert np.all(scatter <= [0.02, 0.15]), scatter


def test_on_one_name_they_are_the_grids(dow_fit):
    note = dataclasses.replace(NOTE, basket="UNH")
    found = deltas_and_gammas(dow_fit.model, note, 100).mean(axis=0)
    grid = deltas_and_gammas(dow_fit.model, dataclasses.replace(note, underlying="basket"), 1)[0]
    assert np.all(np.abs(found / grid - 1).ravel() < [0.02, 0.1]), (found, grid)


def test_deltas_and_vegas_are_those_of_bumping_and_refitting(dow_market, dow_fit):
    model, options = dow_fit.model, {"paths": 2**19}
    note = dataclasses.replace(NOTE, initial={ticker: dow_market.spots[ticker] for ticker in THREE})
    found = elv.greeks(model, note, ["delta", "vega"])
    options["vol_factor"] = found.price.vol_factor

    deltas = [bumped_delta(model, note, ticker, **options) for ticker in THREE]
    ours = [found.delta[ticker] * dow_market.spots[ticker] for ticker in THREE]
    np.testing.assert_allclose(ours, deltas, atol=0.05 * np.abs(deltas).max())
    # A whole point on the index alone moves the kernels far enough to bend the price.
    points = dict.fromkeys(THREE, 1.0) | {"DJX": 0.4}
    vegas = [refitted_vega(dow_market, note, *bump, **options) for bump in points.items()]
    ours = [found.vega[ticker] for ticker in points]
    np.testing.assert_allclose(ours, vegas, atol=0.05 * np.abs(vegas).max())


def test_the_rough_way_back_gives_standard_errors_within_a_factor_of_two(dow_fit, monkeypatch):
    def errors():
        found = elv.greeks(dow_fit.model, NOTE, "vega,std_errors").std_errors["vega"]
        return np.array([found[ticker] for ticker in (*THREE, "DJX")])

    rough = errors()
    monkeypatch.setattr("elvjax.engines.joint.fitting.rough_chain", lambda chain: chain)
    ratios = rough / errors()
    assert ratios.min() > 0.5 and ratios.max() < 2, ratios
