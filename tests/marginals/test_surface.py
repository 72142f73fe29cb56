"""One ticker's smiles fitted together, on synthetic quotes whose true surface is known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import elvjax as elv
from elvjax.marginals import surface_objective
from elvjax.marginals.arbitrage import quotes_in_arbitrage
from elvjax.marginals.fitting import SmileRefit
from elvjax.marginals.surface import MarginalSurface
from elvjax.marginals.surface_data import surface_data
from elvjax.numerics.curvature import Curvature
from elvjax.numerics.least_squares import at_optimum
from elvjax.numerics.tridiagonal_blocks import BlockTridiagonal

YEARS = (0.1, 0.25, 0.5, 1.0, 2.0)
SCORES = np.linspace(-2.2, 1.6, 15)
vols_of = jax.jit(elv.Marginal.vols)


def ssvi(k, years, vol=0.25, rho=-0.5):
    """Gatheral and Jacquier's SSVI with a power law, which has no arbitrage."""
    theta = vol**2 * years
    x = k * 0.8 / np.sqrt(theta * (1 + theta))
    return np.sqrt(theta / 2 * (1 + rho * x + np.sqrt((x + rho) ** 2 + 1 - rho**2)) / years)


def quoted(years, k, vols, half_spread=np.nan):
    strikes, label = 100 * np.exp(k), f"{years:g}y"
    return elv.Slice(
        "A", years, label, 100.0, strikes, vols, vols - half_spread, vols + half_spread
    )


def chain(half_spread=np.nan, noise=0.0, seed=0, years=YEARS):
    rng = np.random.default_rng(seed)
    strikes = [0.25 * np.sqrt(time) * SCORES for time in years]
    return [
        quoted(time, k, ssvi(k, time) + noise * rng.uniform(-1, 1, len(k)), half_spread)
        for time, k in zip(years, strikes, strict=True)
    ]


def moved(part, by):
    vols, bids, asks = part.vols + by, part.bid_vols + by, part.ask_vols + by
    return dataclasses.replace(part, vols=vols, bid_vols=bids, ask_vols=asks)


@jax.jit
def _largest_fall(years, log_slopes):
    surface = MarginalSurface(years[None], elv.Marginal(log_slopes[None]))

    def between(early, late):
        smile = lambda time: elv.Marginal(surface.at(time).log_slopes[0])  # noqa: E731
        k = smile(early).vols(jnp.zeros(1), 1.0) * np.linspace(-3, 2.5, 23)
        vols = jax.vmap(lambda time: smile(time).vols(k, late))(jnp.linspace(early, late, 5))
        return jnp.max(jax.lax.cummax(vols) - vols)

    return jax.vmap(between)(years[:-1], years[1:]).max()


def calendar_arbitrage(slices, fits):
    """The most vol that total variance loses, at and between the expiries."""
    return _largest_fall(np.array([part.years for part in slices]), fits.marginals.log_slopes)


def errors(slices, fits):
    truth = [ssvi(part.log_moneyness, part.years) for part in slices]
    return np.array(fits.vols) - truth


def test_a_block_tridiagonal_solve_is_the_dense_one():
    rng = np.random.default_rng(0)
    diagonal, below, right = rng.normal(size=(5, 3, 3)), rng.normal(size=(5, 3, 3)), np.ones((5, 3))
    diagonal, below[0], used = diagonal + diagonal.swapaxes(1, 2), 0.0, np.arange(5) < 4
    dense = np.zeros((4, 3, 4, 3))
    for at in range(4):
        dense[at, :, at] = diagonal[at]
        if at:
            dense[at, :, at - 1], dense[at - 1, :, at] = below[at], below[at].T
    matrix = BlockTridiagonal(*map(jnp.asarray, (diagonal, below, used)))
    found = np.asarray(jax.jit(BlockTridiagonal.solve)(matrix, 0.3, right)).ravel()
    expected = np.linalg.solve(dense.reshape(12, 12) + 0.3 * np.eye(12), np.ones(12))
    assert found == pytest.approx(np.append(expected, np.zeros(3)), abs=1e-10)


@pytest.mark.smoke
def test_clean_quotes_are_followed_in_any_order():
    slices = chain()[::-1]
    fits = elv.fit_smiles(slices)
    assert fits.converged.all() and np.abs(errors(slices, fits)).max() < 3e-4
    assert not quotes_in_arbitrage(slices, fits.vols)


def test_flat_smiles_stay_flat_on_any_term_structure():
    vols = (0.4, 0.3, 0.27, 0.3, 0.35)
    slices = [moved(part, vol - part.vols) for part, vol in zip(chain(), vols, strict=True)]
    assert (
        pytest.approx(np.tile(vols, (15, 1)), abs=1e-7) == np.array(elv.fit_smiles(slices).vols).T
    )


@pytest.mark.parametrize("seed", range(5))
def test_noise_inside_the_spreads_is_smoothed_away_and_leaves_no_arbitrage(seed):
    slices = chain(0.02, 0.015, seed, years=(0.25, 0.9, 0.95, 1.0, 1.05))
    fits = elv.fit_smiles(slices, indices=["A"])
    assert fits.converged.all() and calendar_arbitrage(slices, fits) < 1e-5
    assert errors(slices, fits).std() < 0.015 / np.sqrt(3) / 2.5


@pytest.mark.parametrize("half_spread", [np.nan, 0.003])
@pytest.mark.parametrize(("column", "by"), [(0, 0.6), (7, 0.08), (9, -0.06), (14, 0.3)])
def test_a_stale_quote_does_not_bend_its_smile_and_is_named(half_spread, column, by):
    slices = chain(half_spread)
    slices[2] = moved(slices[2], by * (np.arange(15) == column))
    fits = elv.fit_smiles(slices)
    assert np.abs(errors(slices, fits)).max() < 3e-3
    named = [(quote.expiry, quote.strike) for quote in quotes_in_arbitrage(slices, fits.vols)]
    assert named == [("0.5y", slices[2].strikes[column])]


@pytest.mark.parametrize("half_spread", [np.nan, 0.005])
def test_an_expiry_in_calendar_arbitrage_is_named_and_the_surface_has_none(half_spread):
    slices = chain(half_spread)
    slices[3] = moved(slices[3], -0.1)
    fits = elv.fit_smiles(slices)
    assert fits.converged.all() and calendar_arbitrage(slices, fits) < 5e-4
    assert np.abs(errors(slices, fits)[[0, 4]]).max() < 2e-3
    named = quotes_in_arbitrage(slices, fits.vols)
    assert named and {(q.kind, q.expiry) for q in named} <= {
        ("calendar", "0.5y"),
        ("calendar", "1y"),
    }


def test_a_calibration_warns_of_the_quotes_in_arbitrage():
    slices = chain(0.003)
    slices[2] = moved(slices[2], 0.08 * (np.arange(15) == 7))
    with pytest.warns(elv.ElvWarning, match=rf"arbitrage.*A 0.5y at {slices[2].strikes[7]:g}"):
        elv.calibrate(elv.Market({"A": 100.0}, tuple(slices)))


def test_options_with_hours_to_run_and_expiries_hours_apart():
    slices = chain(0.002, years=np.array([0.5, 6, 24 * 30, 24 * 30 + 6.5, 24 * 365]) / 8760)
    fits = elv.fit_smiles(slices)
    assert fits.converged.all() and calendar_arbitrage(slices, fits) < 1e-5
    assert np.abs(errors(slices, fits)).max() < 1e-3


def earnings_chain(chance_up, up):
    """A 30% stock that jumps up or down on its fourth day, quoted to the cent, 6 cents wide."""
    down = -up * chance_up / (1 - chance_up)
    slices = [quoted(2 / 365, 0.022 * SCORES, np.full(15, 0.3), 0.01)]
    for days in (5, 12, 33, 96):
        years = days / 365
        width = 0.3 * np.sqrt(years)
        strikes = np.linspace(100 * (1 + down) - 130 * width, 100 * (1 + up) + 130 * width, 16)
        calls = sum(
            chance * np.asarray(elv.black_price(100 * (1 + move), strikes, years, 0.3))
            for chance, move in ((chance_up, up), (1 - chance_up, down))
        )
        bids, vols, asks = (
            np.asarray(elv.implied_vol(calls.round(2) + side, 100.0, strikes, years))
            for side in (-0.03, 0.0, 0.03)
        )
        slices.append(elv.Slice("A", years, f"{days}d", 100.0, strikes, vols, bids, asks))
    return slices


@pytest.mark.parametrize(("chance_up", "up"), [(0.5, 0.1), (0.3, 0.12), (0.6, 0.06)])
def test_earnings_keep_their_step_in_variance_and_their_two_humps(chance_up, up):
    slices = earnings_chain(chance_up, up)
    fits = elv.fit_smiles(slices)
    for part, vols in zip(slices, fits.vols, strict=True):
        prices = [elv.black_price(100.0, part.strikes, part.years, v) for v in (vols, part.vols)]
        assert np.abs(prices[0] - prices[1]).max() < 0.04
    assert calendar_arbitrage(slices, fits) < 5e-4
    assert not quotes_in_arbitrage(slices, fits.vols)
    z = np.linspace(-2.5, 2.5, 101)
    density = stats.norm.pdf(z) / np.gradient(
        elv.Marginal(fits.marginals.log_slopes[1]).quantile(z)
    )
    gap = np.abs(z - stats.norm.ppf(1 - chance_up)).argmin()
    assert density[gap] < 0.5 * min(density[:gap].max(), density[gap:].max())


@pytest.mark.parametrize("smile", ["spline", pytest.param("sabr", marks=pytest.mark.slow)])
def test_the_derivative_in_the_vols_is_that_of_a_fresh_fit(smile):
    slices = chain(0.01, 0.008, years=(0.25, 0.9, 0.95, 1.0, 1.05))
    slices[2] = moved(slices[2], -0.012)  # so that the calendar constraint is in force
    fits = elv.fit_smiles(slices, smile)
    tilts = [(at - 1.5) * (1 + 2 * part.log_moneyness) for at, part in enumerate(slices)]
    vols, tilt = np.concatenate([part.vols for part in slices]), np.concatenate(tilts)

    def width(vols):
        slopes = SmileRefit.of(slices, smile, fits.scatters)(fits.parameters, vols)[1]
        return elv.Marginal(slopes).width()

    def fresh(size):
        bumped = [moved(part, size * by) for part, by in zip(slices, tilts, strict=True)]
        return elv.fit_smiles(bumped, smile).marginals.width()

    expected = np.asarray(fresh(2e-4) - fresh(-2e-4)) / 4e-4
    assert jax.jit(jax.jacrev(width))(vols) @ tilt == pytest.approx(expected, rel=0.01, abs=0.003)


@pytest.mark.slow
def test_refits_under_vmap_follow_large_moves_and_have_forward_derivatives():
    slices = chain()
    fits, vols = elv.fit_smiles(slices), np.concatenate([part.vols for part in slices])

    def width(shift):
        refit = SmileRefit.of(slices, "spline", fits.scatters)
        return elv.Marginal(refit(fits.parameters, vols + shift, most_steps=100)[1]).width()

    def fresh(shift):
        return np.asarray(elv.fit_smiles([moved(p, shift) for p in slices]).marginals.width())

    shifts = np.array([-0.05, 0.0, 0.1])
    found, slopes = jax.vmap(lambda shift: jax.jvp(width, (shift,), (1.0,)))(shifts)
    assert found == pytest.approx(np.array([fresh(shift) for shift in shifts]), rel=1e-4)
    assert slopes[1] == pytest.approx((fresh(1e-3) - fresh(-1e-3)) / 2e-3, rel=2e-3)


def test_a_search_cut_short_says_so_and_keeps_its_losses():
    fits = elv.fit_smiles(chain(), most_steps=2)
    assert not fits.converged.any() and fits.losses[0][-1] < fits.losses[0][0]


@pytest.mark.slow
def test_an_optax_optimiser_fits_a_surface():
    slices, schedule = chain(), optax.warmup_cosine_decay_schedule(0.0, 0.03, 20, 1500)
    fits = elv.fit_smiles(slices, optimizer=optax.adam(schedule, eps=1e-14), most_steps=1500)
    assert np.abs(errors(slices, fits)).max() < 1e-3


def test_a_start_of_the_wrong_shape_is_refused():
    with pytest.raises(elv.InputError, match="5 by 17 parameters"):
        elv.fit_smiles(chain(), start=np.zeros((5, 3)))


def noisy_surface(shape, rng):
    """The data of a surface's fit, padded to `shape`, and parameters near its optimum."""
    count = shape[1] * 5 // 8
    parts = []
    for at, years in enumerate(np.linspace(0.2, 2, shape[0])):
        k = 0.3 * np.sqrt(years) * np.linspace(-2, 1.5, count if at < 2 else 10)
        parts.append(quoted(years, k, 0.3 - 0.1 * k + 0.002 * rng.normal(size=len(k)), 0.004))
    data = jax.device_put(surface_data(parts, np.zeros(len(parts)), shape, False))
    point = 0.01 * rng.normal(size=(shape[0], surface_objective.PARAMETERS))
    point[:, :-2] += np.log(0.3 * np.sqrt(data.quotes.years))[:, None]
    return data, point


def test_the_loss_and_gradient_assembled_by_expiry_are_the_dense_ones():
    data, point = noisy_surface((3, 16), np.random.default_rng(0))

    def terms(curvature):
        return jax.jit(lambda x: curvature.gauss_newton(surface_objective.residuals, x, data)[:2])

    dense_loss, dense_gradient = terms(Curvature())(point)
    loss, gradient = terms(surface_objective.SurfaceCurvature())(point)
    np.testing.assert_allclose(loss, dense_loss, rtol=1e-9)
    np.testing.assert_allclose(gradient, dense_gradient, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("shape", [(3, 16), pytest.param((12, 128), marks=pytest.mark.slow)])
def test_the_derivative_assembled_by_expiry_is_the_dense_one(shape):
    """The larger shape takes the loops that skip padding."""
    rng = np.random.default_rng(0)
    data, point = noisy_surface(shape, rng)
    move = rng.normal(size=shape)

    def change(curvature):
        def optimum(vols):
            moved = data._replace(quotes=data.quotes._replace(vols=vols))
            return at_optimum(surface_objective.residuals, point, moved, curvature)

        return np.asarray(jax.jit(lambda x: jax.jvp(optimum, (x,), (move,))[1])(data.quotes.vols))

    dense = change(Curvature())
    always_exact = surface_objective.SurfaceCurvature(stationary=np.inf)
    assert change(always_exact) == pytest.approx(dense, rel=1e-6, abs=1e-6)


def test_smiles_that_are_no_optimum_of_their_surface_still_follow_their_vols():
    """So are those of a model saved under another objective. The exact Hessian fails there."""
    slices = chain(0.01)
    fits = elv.fit_smiles(slices)
    saved = fits.parameters.copy()
    saved[:, :-2] += 0.1 * np.random.default_rng(0).normal(size=saved[:, :-2].shape)
    refit, vols = SmileRefit.of(slices, "spline", fits.scatters), [p.vols for p in slices]

    def at_the_money(shift):
        smiles = elv.Marginal(refit(saved, np.concatenate(vols) + shift)[1])
        years = np.array([part.years for part in slices])
        return jax.vmap(vols_of, (0, None, 0))(smiles, jnp.zeros(1), years)

    assert np.asarray(jax.jacfwd(at_the_money)(0.0)) == pytest.approx(1.0, abs=0.05)
