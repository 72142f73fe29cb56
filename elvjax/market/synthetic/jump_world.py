"""The model behind synthetic markets, which is on purpose not the one that elvjax calibrates.

Stocks share a variance that leaps when they all fall and then decays. With Z a sum of unit
exponential jumps at Poisson times, and g the stock's sector,

    d ln S_i = drift dt + beta_i (sqrt(v) (dW + loading_g dW_g) - FALL dZ) + own_vol_i dW_i
    v = FLOOR + x,    dx = -DECAY x dt + LEAP dZ.

One stock's options follow from its characteristic function, and a basket's from samples, which are
exact for up to 32 names.

Source: Barndorff-Nielsen and Shephard (2001), Non-Gaussian
Ornstein-Uhlenbeck-based models and some of their uses in financial economics. The floor, the betas
and the sectors are our additions.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from elvjax.numerics.black import implied_deviation
from elvjax.numerics.cos import cos_price
from elvjax.programs.program import program

_INTENSITY, _FALL, _LEAP, _DECAY, _FLOOR, _START = 2.0, 0.04, 0.02, 2.0, 0.009, 0.008
_MEAN_VARIANCE = _FLOOR + _INTENSITY * _LEAP / _DECAY
_JUMP_VARIANCE = 2 * _INTENSITY * _FALL**2

_PATHS = 2**16
# A basket's largest names are sampled one by one. The others' own noise adds up to one lognormal.
_SAMPLED_NAMES = 32
_TRADING_DAYS = 252

Names = Float[np.ndarray, " name"]


class StockLaw(NamedTuple):
    """The law of one stock's ln(S/F) at one expiry."""

    beta: Array
    loading: Array
    own_vol: Array
    years: Array

    def characteristic(self, u: Float[ArrayLike, "*n"]) -> Complex[Array, "*n"]:
        """E[exp(i u ln(S/F))], in closed form."""
        u = jnp.asarray(u)
        per_variance, exposure = -(u**2 + 1j * u) / 2, self.beta**2 * (1 + self.loading**2)
        decayed = -jnp.expm1(-_DECAY * self.years)
        certain = exposure * (_FLOOR * self.years + _START * decayed / _DECAY)
        at_once, in_time = 1 + 1j * u * self.beta * _FALL, per_variance * exposure * _LEAP / _DECAY
        jumps = (self.years + jnp.log(1 - in_time * decayed / at_once) / _DECAY) / (
            at_once - in_time
        )
        return jnp.exp(
            per_variance * (certain + self.own_vol**2 * self.years)
            + _INTENSITY * (jumps - self.years)
            + 1j * u * _jump_drift(self.beta) * self.years
        )


def _jump_drift(beta: Any) -> Any:
    return _INTENSITY * beta * _FALL / (1 + beta * _FALL)


@dataclass(frozen=True, eq=False)
class JumpWorld:
    """Each name's exposures. Betas and loadings take few values, so large baskets are quick."""

    betas: Names
    own_vols: Names
    sectors: Int[np.ndarray, " name"]
    loadings: Float[np.ndarray, " sector"]
    seed: int

    def covariance(self) -> Float[np.ndarray, "name name"]:
        """The long-run covariance matrix of the stocks' log returns, per year."""
        together = (self.sectors[:, None] == self.sectors) * self.loadings[self.sectors] ** 2
        shared = _MEAN_VARIANCE * (1 + together) + _JUMP_VARIANCE
        return np.outer(self.betas, self.betas) * shared + np.diag(self.own_vols**2)

    def rough_vols(self) -> tuple[Names, float]:
        """Each stock's long-run vol, and that of a broad index."""
        shared = _MEAN_VARIANCE * (1 + self.loadings[self.sectors] ** 2) + _JUMP_VARIANCE
        broad = (_MEAN_VARIANCE + _JUMP_VARIANCE) ** 0.5
        return np.sqrt(self.betas**2 * shared + self.own_vols**2), broad

    def stock_vols(
        self, years: Float[np.ndarray, " expiry"], ratios: Float[np.ndarray, "name expiry strike"]
    ) -> Float[np.ndarray, "name expiry strike"]:
        """Implied vols at strikes over forwards."""
        by_name = (self.betas, self.loadings[self.sectors], self.own_vols)
        columns = np.broadcast_arrays(*(column[:, None] for column in by_name), years)
        stocks = StockLaw(*(column.ravel() for column in columns))  # pyright: ignore
        vols = _stock_vols(stocks, ratios.reshape(-1, ratios.shape[-1]))
        return np.asarray(vols).reshape(ratios.shape)

    def basket_vols(
        self, amounts: Names, years: float, ratios: Float[np.ndarray, " strike"]
    ) -> Float[np.ndarray, " strike"]:
        """Implied vols of a basket with these parts of its forward, none of them negative."""
        levels = self._basket_samples(amounts / amounts.sum(), years)
        levels /= levels.mean()
        sides = np.where(ratios >= 1, 1.0, -1.0)[:, None]
        values = np.maximum(sides * (levels - ratios[:, None]), 0.0).mean(axis=1)
        return np.asarray(_deviations(np.log(ratios), values)) / np.sqrt(years)

    def _basket_samples(self, weights: Names, years: float) -> Float[np.ndarray, " path"]:
        """Sobol samples of sum_i weights_i S_i / F_i after `years`, with no time steps.

        The 32 largest names are drawn exactly. Given the common factors, the sum of the others is
        taken to be a lognormal with its true mean and variance.
        """
        from scipy.special import gammaln, ndtri
        from scipy.stats import qmc

        order = np.argsort(-weights)[: np.count_nonzero(weights)]
        largest, others = order[:_SAMPLED_NAMES], order[_SAMPLED_NAMES:]
        mean = _INTENSITY * years
        counts = np.arange(int(mean + 5 * np.sqrt(mean) + 3))
        sizes = [1, 2, len(self.loadings), len(counts), len(largest), len(counts)]
        points = qmc.Sobol(sum(sizes), rng=self.seed).random(_PATHS).T + 2.0**-31
        count, common, by_sector, jumps, own, times = np.split(points, np.cumsum(sizes)[:-1])

        poisson = np.cumsum(np.exp(counts * np.log(mean) - mean - gammaln(counts + 1)))
        jumps = -np.log(jumps) * (count > poisson[:, None])
        decayed = _START * -np.expm1(-_DECAY * years)
        decayed += _LEAP * np.sum(jumps * -np.expm1(-_DECAY * years * times), axis=0)
        variance = _FLOOR * years + decayed / _DECAY
        market, rest = ndtri(common)
        moves = np.sqrt(variance) * (market + self.loadings[:, None] * ndtri(by_sector))
        moves -= _FALL * jumps.sum(axis=0)

        def expected(beta: float, sector: int) -> np.ndarray:
            """S/F, given all but the stock's own noise."""
            convexity = beta**2 * (1 + self.loadings[sector] ** 2) * variance / 2
            return np.exp(beta * moves[sector] - convexity + _jump_drift(beta) * years)  # pyright: ignore

        levels = np.zeros(_PATHS)
        for name, normals in zip(largest, ndtri(own), strict=True):
            noise = _lognormal(self.own_vols[name] ** 2 * years, normals)
            levels += (
                weights[name] * expected(self.betas.item(name), self.sectors.item(name)) * noise
            )
        if not len(others):
            return levels
        total, spread = np.zeros((2, _PATHS))
        for beta, sector in sorted({*zip(self.betas[others], self.sectors[others], strict=True)}):
            alike = others[(self.betas[others] == beta) & (self.sectors[others] == sector)]
            level = expected(beta, sector)
            total += weights[alike].sum() * level
            spread += weights[alike] ** 2 @ np.expm1(self.own_vols[alike] ** 2 * years) * level**2
        return levels + total * _lognormal(np.log1p(spread / total**2), rest)

    def daily_returns(self, days: int) -> Float[np.ndarray, "day name"]:
        """Log returns of one path, without drift."""
        random, day = np.random.default_rng([self.seed, 1]), 1 / _TRADING_DAYS
        jumps = random.gamma(random.poisson(_INTENSITY * day, days))
        excess = np.full(days, _MEAN_VARIANCE - _FLOOR)
        for at in range(1, days):
            excess[at] = excess[at - 1] * np.exp(-_DECAY * day) + _LEAP * jumps[at - 1]
        by_sector = self.loadings * random.standard_normal((days, len(self.loadings)))
        moves = np.sqrt((_FLOOR + excess) * day)[:, None] * (
            random.standard_normal((days, 1)) + by_sector
        )
        moves -= _FALL * (jumps[:, None] - _INTENSITY * day)
        own = self.own_vols * np.sqrt(day) * random.standard_normal((days, len(self.betas)))
        return self.betas * moves[:, self.sectors] + own


def _lognormal(variance: np.ndarray, normals: np.ndarray) -> np.ndarray:
    return np.exp(np.sqrt(variance) * normals - variance / 2)


_deviations = program(implied_deviation)


@program
def _stock_vols(
    stocks: StockLaw, ratios: Float[Array, "slice strike"]
) -> Float[Array, "slice strike"]:
    def one(inputs: tuple[StockLaw, Array]) -> Array:
        stock, strikes = inputs
        return cos_price(stock, 1.0, strikes, strikes >= 1, terms=192, reach=10.0)

    values = jax.lax.map(one, (stocks, ratios))
    return implied_deviation(jnp.log(ratios), values) / jnp.sqrt(stocks.years)[:, None]
