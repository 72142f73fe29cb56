import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elvjax as elv
from elvjax.marginals.marginal import SLOPE_SCORES
from elvjax.marginals.surface import MarginalSurface

K = np.linspace(-0.6, 0.6, 41)
vols_of = jax.jit(elv.Marginal.vols)
values_of = jax.jit(elv.Marginal.time_values)


def wavy(seed):
    a, b, c = np.random.default_rng(seed).normal(size=3)
    return elv.Marginal(-1.3 + 0.4 * a * np.tanh(SLOPE_SCORES) + 0.3 * b * np.sin(SLOPE_SCORES + c))


def test_a_lognormal_has_a_flat_smile():
    assert vols_of(elv.Marginal.lognormal(0.3 * np.sqrt(2)), K, 2.0) == pytest.approx(0.3, abs=1e-9)


def test_a_strike_beyond_all_the_mass_has_a_vol_of_zero():
    """Rounding there must not give a price below 0, which has no vol."""
    far = np.append(np.linspace(-60, -30, 20), np.linspace(30, 60, 21))
    for seed in range(40):
        assert np.all(values_of(wavy(seed), far) >= 0)
        assert np.all(np.isfinite(vols_of(wavy(seed), far, 1.0)))


@pytest.mark.parametrize("seed", range(8))
def test_any_slopes_give_the_forward_and_no_butterfly_arbitrage(seed):
    strikes = np.exp(K)
    calls = values_of(wavy(seed), K) + np.maximum(1 - strikes, 0)
    slopes = np.diff(calls) / np.diff(strikes)
    assert slopes[0] >= -1 - 1e-9 and slopes[-1] <= 1e-12 and np.diff(slopes).min() > -1e-9
    put, call = values_of(wavy(seed), np.resize([-1e-12, 0.0], len(K)))[:2]
    assert put == pytest.approx(float(call), abs=2e-7)


def test_the_slopes_of_prices_match_differences():
    def value(move):
        return elv.Marginal(wavy(0).log_slopes + move * np.cos(SLOPE_SCORES)).time_values(
            K + move + 0.001
        )

    value, slope = jax.jit(value), jax.jit(jax.jacfwd(value))(0.0)
    assert slope == pytest.approx(np.array(value(1e-5) - value(-1e-5)) / 2e-5, abs=1e-8)


def test_total_variance_is_linear_between_expiries_and_the_vol_flat_outside():
    years, vols = np.array([0.5, 1.0, 1.0]), np.array([0.3, 0.25, 0.25])
    surface = MarginalSurface(
        jnp.array(years)[None], elv.Marginal.lognormal((vols * years**0.5)[None])
    )
    between = np.sqrt((0.3**2 * 0.5 + 0.25**2) / 2 / 0.75)
    for time, vol in ((0.1, 0.3), (0.5, 0.3), (0.75, between), (1.0, 0.25), (4.0, 0.25)):
        marginal = elv.Marginal(jax.jit(MarginalSurface.at)(surface, time).log_slopes[0])
        assert vols_of(marginal, K / 2, time) == pytest.approx(vol, abs=1e-8)


def quotes(vols, half_spreads=np.nan):
    strikes, vols = np.linspace(75, 125, 11), np.asarray(vols, float)
    return elv.Slice("A", 1.0, "1y", 100.0, strikes, vols, vols - half_spreads, vols + half_spreads)


def test_the_spline_follows_smiles_and_trusts_wide_quotes_less():
    smile = 0.22 - 0.1 * np.linspace(-0.5, 0.5, 11) + 0.1 * np.linspace(-0.5, 0.5, 11) ** 2
    off = np.arange(11) == 5
    slices = [
        quotes(np.full(11, 0.2)),
        quotes(smile),
        quotes(smile + 0.03 * off, 0.001 + 0.05 * off),
    ]
    fits = elv.fit_smiles(slices)
    assert fits.converged.all()
    assert fits.vols[0] == pytest.approx(0.2, abs=1e-7)
    assert fits.vols[1] == pytest.approx(smile, abs=2e-4)
    assert fits.vols[2] == pytest.approx(smile, abs=5e-4)
