"""Options on lognormal stocks in NumPy alone, for the sweep to be held to.

Stocks have forwards of 1. Each value comes with its delta and gamma in the first stock, and all
three with standard errors.
"""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import norm, qmc

REPLICATES = 8


def mean_and_error(function, widths, matrix, points):
    """E function(others, forward, width), where the first stock is lognormal given the others.

    The others are Sobol draws, or for one other a fine grid. Volatile ones are importance sampled.
    """
    rest, others = matrix[1:, 1:], len(widths) - 1
    root, beta = np.linalg.cholesky(rest), np.linalg.solve(rest, matrix[0, 1:])
    explained = beta @ matrix[0, 1:]
    shifts = widths[:, None] * matrix[:, 1:]
    slopes = np.linalg.solve(rest, shifts.T)
    runs = []
    for seed in range(REPLICATES):
        if others == 1:
            y = np.linspace(-10, 10, 20_001)[:, None] + seed / 8000
            weights = norm.pdf(y[:, 0]) / 1000
        else:
            u = qmc.Sobol(others + 1, rng=seed).random(points) + 2.0**-31
            y = ndtri(u[:, 1:]) @ root.T
            leg = (2 * len(widths) * u[:, 0]).astype(int)
            y += np.where(leg[:, None] < len(widths), shifts[leg % len(widths)], 0.0)
            ratios = np.exp(y @ slopes - np.sum(shifts.T * slopes, axis=0) / 2)
            weights = 2 / (1 + ratios.mean(axis=1)) / points
        forward = np.exp(widths[0] * y @ beta - widths[0] ** 2 * explained / 2)
        stocks = np.exp(widths[1:] * y - widths[1:] ** 2 / 2)
        runs.append(function(stocks, forward, widths[0] * np.sqrt(1 - explained)) @ weights)
    return np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(REPLICATES)


def black(forward, strike, width, side):
    """Value, and first and second derivatives in the forward's scale, for any real strike."""
    d = np.log(forward / np.maximum(strike, 1e-300)) / width + width / 2
    delta = side * forward * ndtr(side * d)
    value = delta - side * strike * ndtr(side * (d - width))
    return np.stack([value, delta, forward * norm.pdf(d) / width])


def basket(shares, strikes, sides):
    """The first stock is long."""

    def given(stocks, forward, width):
        rest = strikes[:, None] - stocks @ shares[1:]
        return black(shares[0] * forward, rest, width, sides[:, None])

    return given


def extreme(up, strikes, sides):
    """On the best (`up` is 1) or the worst (-1) of all the stocks."""

    def given(stocks, forward, width):
        other, levels = up * (up * stocks).max(axis=1), strikes[:, None]
        beyond = up * np.maximum(up * other, up * levels)
        along = black(forward, beyond, width, up)
        along[0] += up * (beyond - levels)
        # Against the extreme's own side, the option is a spread between the other and the strike.
        against = black(forward, levels, width, -up) - black(
            forward, up * np.minimum(up * other, up * levels), width, -up
        )
        return np.where((sides == up)[:, None], along, against)

    return given
