"""Smiles beyond a stock's last quote: from its peers, or else from its own forward variance."""

import dataclasses
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.calibration.arbitrage import member_arbitrage
from elvjax.calibration.refit import refit
from elvjax.calibration.slice_grid import SliceGrid
from elvjax.localvol.knots import choose_knots
from experiments import surface as study

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

YEARS = (1 / 12, 2 / 12, 0.25, 0.5, 1.0, 1.5, 2.0)
SCORES = np.linspace(-2.2, 1.6, 11)


def true_vols(level, years, k, jump=0.0):
    """Vols that fall by 30% over the first year or so, with a skew that fades as 1 / sqrt(T)."""
    middle = np.sqrt((level * (0.7 + 0.3 * np.exp(-1.5 * years))) ** 2 + jump**2 / years)
    return middle * (1 - 0.15 * np.tanh(k / (2 * middle * np.sqrt(years))))


def chain(ticker, level, last=2.0, vols_of=true_vols):
    slices = []
    for years in (years for years in YEARS if years <= last):
        k = level * np.sqrt(years) * SCORES
        none = np.full(len(k), np.nan)
        quotes = 100 * np.exp(k), vols_of(level, years, k), none, none
        slices.append(elv.Slice(ticker, years, f"{years:.3g}y", 100.0, *quotes))
    return slices


def market_of(*chains):
    slices = tuple(part for parts in chains for part in parts)
    return elv.Market({part.ticker: 100.0 for part in slices}, slices)


def peers(count=7):
    return [chain(f"P{at}", level) for at, level in enumerate(np.linspace(0.2, 0.5, count))]


def fitted(market, **options):
    return elv.calibrate(market, correlation=0.3, **options).model


def vols(model, ticker, years, moneyness=(0.7, 1.0, 1.2)):
    return np.asarray(elv.smile(model, ticker, years, moneyness=np.array(moneyness)).vols)


def put(basket, years=2.0):
    return elv.European(basket=basket, type="put", strike="90%", expiry=years)


@pytest.fixture(scope="module")
def market():
    return market_of(chain("A", 0.33, last=0.25), *peers())


@pytest.fixture(scope="module")
def model(market):
    return fitted(market)


@pytest.mark.parametrize("years", [0.5, 1.0, 2.0])
def test_a_short_chain_gets_its_peers_term_structure_and_skew(model, years):
    """To carry the last smile on would miss by 6 points at two years."""
    expected = true_vols(0.33, years, np.log([0.7, 1.0, 1.2]))
    assert vols(model, "A", years) == pytest.approx(expected, abs=0.005)


def test_one_wild_peer_is_not_handed_on(model):
    def taken_over(level, years, k):
        return true_vols(level, years, k) * np.sqrt(min(0.25 / years + 0.03, 1.0))

    wild = fitted(market_of(chain("A", 0.33, 0.25), *peers(6), chain("W", 0.33, 2.0, taken_over)))
    assert vols(wild, "A", 2.0) == pytest.approx(vols(model, "A", 2.0), abs=0.015)


@pytest.mark.parametrize("count", [0, 7])
def test_an_earnings_jump_is_not_carried_on(count):
    """A jump of 12% lifts the three-month vol from 30% to 38%."""

    def flat(level, years, k, jump=0.0):
        return np.full(len(k), np.sqrt(level**2 + jump**2 / years))

    others = [chain(f"P{at}", 0.2 + 0.03 * at, vols_of=flat) for at in range(count)]
    model = fitted(market_of(chain("A", 0.3, 0.25, lambda *at: flat(*at, 0.12)), *others))
    for years in (1.0, 2.0, 5.0, 12.0):
        assert vols(model, "A", years) == pytest.approx(
            flat(0.3, years, SCORES[:3], 0.12), rel=0.05
        )


def test_proxies_and_indices_are_no_peers():
    def rising(level, years, k):
        return true_vols(level, years, k) * (1 + years)

    def later_smiles(market):
        slices = list(market.slices)
        grid = SliceGrid.of(slices, market.members, tuple(market.indices))
        widths = np.array([part.vols[5] * np.sqrt(part.years) for part in slices])
        surface = grid.surfaces(np.asarray(elv.Marginal.lognormal(widths).log_slopes)).of_names(
            slice(1)
        )
        return surface.at(2.0).log_slopes

    own, others = chain("A", 0.33, 0.25), [chain(f"P{at}", 0.3, 2.0, rising) for at in range(7)]
    proxies = [[dataclasses.replace(p, filled=tuple(p.strikes)) for p in one] for one in others]
    indices = {parts[0].ticker: {"A": 1.0} for parts in others}
    alone = later_smiles(market_of(own))
    np.testing.assert_allclose(later_smiles(market_of(own, *proxies)), alone)
    with_indices = dataclasses.replace(market_of(own, *others), indices=indices)
    np.testing.assert_allclose(later_smiles(with_indices), alone)
    assert np.all(later_smiles(market_of(own, *others)) > alone + 0.5)


def test_there_is_no_calendar_arbitrage_even_if_the_peers_hold_some(market):
    """Smiles fitted one by one, as SABR's are, can lose variance."""
    slices = list(market.slices)
    slopes = np.random.default_rng(0).normal(-1.5, 0.3, (len(slices), 1)) + np.zeros((1, 130))
    slopes -= np.array([[part.years] for part in slices])
    surface = SliceGrid.of(slices, market.members, ()).surfaces(slopes).of_names(slice(1))
    borrowed = np.diff(surface.years[0, 2:]) > 0
    assert borrowed.sum() == 4 and member_arbitrage(surface)[0, 3:].max() == 0
    assert np.all(np.diff(surface.marginals.log_slopes[0, 2:], axis=0)[borrowed] > 0)


@pytest.mark.long
def test_the_derivative_in_own_and_peers_vols_is_that_of_fresh_calibrations(market, model):
    def value(market):
        return elv.price(fitted(market), put("A")).value

    def fresh(vols):
        return value(dataclasses.replace(market, slices=market.with_vols(vols).slices, _move=None))

    own = np.concatenate([[part.ticker == "A"] * len(part.vols) for part in market.slices])
    late = np.concatenate([[part.years > 0.25] * len(part.vols) for part in market.slices])
    slopes = jax.jit(jax.grad(lambda vols: value(market.with_vols(vols))))(market.vols)
    for move in (own, late):
        expected = (fresh(market.vols + 1e-3 * move) - fresh(market.vols - 1e-3 * move)) / 2e-3
        assert expected > 20 and slopes @ move == pytest.approx(expected, rel=0.01)
    vega = elv.greeks(model, put("A")).vega
    assert vega["A"] == pytest.approx(0.01 * float(slopes @ own), rel=1e-4)
    assert sum(vega.values()) == pytest.approx(0.01 * float(slopes.sum()), rel=1e-4)


def without_borrowed(model):
    """The model as it would have been saved with no expiry beyond each stock's quotes."""
    slices = model.source.quotes()
    grid = SliceGrid.of(slices, model.members, (), borrow=False)
    columns = np.minimum(np.arange(8)[None, :], grid.counts[:, None] - 1)[:, :, None]
    slopes = np.take_along_axis(np.asarray(model.surface.marginals.log_slopes), columns, axis=1)
    arrays = jax.device_put((grid.years[:, :8], slopes))
    return eqx.tree_at(lambda m: (m.surface.years, m.surface.marginals.log_slopes), model, arrays)


def test_a_saved_model_has_the_vega_of_the_smiles_that_it_holds(model, tmp_path):
    def vegas(model):
        elv.save(model, tmp_path / "model.json")
        return elv.greeks(elv.load(tmp_path / "model.json"), put("A")).vega

    assert vegas(model) == pytest.approx(elv.greeks(model, put("A")).vega)
    carried = without_borrowed(model)
    vega, vol = vegas(carried), vols(carried, "A", 2.0, [0.9])[0]
    black = jax.grad(lambda vol: elv.black_price(100.0, 90.0, 2.0, vol))(vol) / 100
    assert vega["A"] == pytest.approx(float(black), rel=0.03) and sum(vega.values()) == vega["A"]


@pytest.mark.long
def test_a_model_that_is_itself_traced_has_the_same_derivative(model):
    def slopes(model):
        width = lambda vols: refit(model, vols).surface.at(2.0).width()[0]  # noqa: E731
        return jax.grad(width)(model.source.quoted_vols)

    np.testing.assert_allclose(jax.jit(slopes)(model), slopes(model), atol=1e-9)


def test_a_vol_shock_moves_the_borrowed_smiles_too(model):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "In the scenarios")
        found = elv.scenarios(model, put("A"), [{"vol": 0.05}])
    vol = vols(model, "A", 2.0, [0.9])[0]
    calls = [elv.black_price(100.0, 90.0, 2.0, vol + shift) for shift in (0.0, 0.05)]
    assert found.total[0] == pytest.approx(float(calls[1] - calls[0]), rel=0.01)


def test_the_papers_method_borrows_nothing(market):
    assert fitted(market_of(market.slices[:3]), paper=True).surface.years.max() == 0.25


def test_a_market_quoted_alike_keeps_its_shapes_and_its_knots(small_fit):
    model = small_fit.model
    assert model.surface.years.shape[1] == 8
    knots = np.asarray(choose_knots(model.basket("INDEX")))
    assert knots[knots <= 32] == pytest.approx(
        [*np.unique(model.kernels.years).tolist(), 4, 8, 16, 32]
    )


def cautions(model, basket, years):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        elv.price(model, put(basket, years))
    return [str(one.message) for one in caught if "extrapolated" in str(one.message)]


def test_a_price_names_the_held_stocks_whose_quotes_end_well_before_it(model, small_fit):
    assert cautions(model, {"A": 1, "P0": 1}, 2.0)[0].startswith("The quotes of A end well before")
    assert not cautions(model, "A", 0.3) and not cautions(model, {"A": 0, "P0": 1}, 2.0)
    assert "The quotes of 100% of INDEX (" in cautions(small_fit.model, "INDEX", 5.0)[0]


@pytest.mark.slow
@pytest.mark.heavy
def test_half_of_the_sp500s_long_chains_are_predicted_from_four_months(data):
    market = study.long_chains(data, most=40)
    (half,) = study.halves(market, 1)
    errors = np.vstack(study.borrowing_errors(market, [half, list({*market.members} - {*half})]))
    assert len(errors) > 30 and np.sqrt(np.mean(errors**2, axis=0)).max() < 7
    assert np.abs(errors.mean(axis=0)).max() < 2


def test_aapl_gets_its_peers_term_structure(data):
    """AAPL's quotes end in three months. The median peer is the yardstick."""
    whole = study.dia_market(data)
    market = study.only_members(whole, whole.members)
    model = fitted(market)
    lasts = {part.ticker: part.years for part in sorted(market.slices, key=lambda p: p.years)}

    def change(model, ticker):
        """Two-year over three-month vols, at the money and one deviation below it."""
        smiles = []
        for years in (lasts["AAPL"], 2.0):
            middle = elv.smile(model, ticker, years, moneyness=1.0)
            strikes = middle.forward * np.exp(middle.vols[0] * np.sqrt(years) * np.array([0, -1]))
            smiles.append(elv.smile(model, ticker, years, strikes=strikes).vols)
        return np.asarray(smiles[1] / smiles[0])

    usual = np.median([change(model, name) for name, last in lasts.items() if last > 2], axis=0)
    assert lasts["AAPL"] < 0.3 and change(model, "AAPL") == pytest.approx(usual, abs=0.03)
    assert member_arbitrage(model.surface).max() < 1e-4
    assert cautions(model, {"AAPL": 1, "MSFT": 1}, 2.0)[0].startswith("The quotes of AAPL end")


@pytest.mark.slow
def test_an_index_fitted_on_borrowed_smiles_has_risk_to_its_own_quotes_alone(small_market):
    """That holds only if the kernels' fit and its derivative see the smiles that prices do."""
    short = small_market.members[::2]
    slices = tuple(p for p in small_market.slices if p.ticker not in short or p.years <= 0.25)
    model = elv.calibrate(dataclasses.replace(small_market, slices=slices)).model
    vega = dict(elv.greeks(model, put("INDEX", 1.5)).vega)
    assert sum(map(abs, vega.values())) == pytest.approx(vega["INDEX"], rel=0.05)
