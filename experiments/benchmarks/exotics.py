"""What Greeks, books and an Asian cost, once compiled. Each function takes a calibrated model."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import elvjax as elv
from elvjax.pricing.price import checked_surface

FIRST_ORDER = ("delta", "theta", "rho", "kernel")
_FIXINGS = 12
_BASIS_POINT = 1e-4


class Ratio(NamedTuple):
    """The seconds that some work takes, and those of what it is measured against."""

    work: str
    seconds: float
    against: str
    against_seconds: float

    @property
    def ratio(self) -> float:
        return self.seconds / self.against_seconds


def seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """The quickest of some runs, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def greeks_against_price(model: elv.Model, basket: Mapping[str, float]) -> list[Ratio]:
    """Every delta, theta, rho and the gradient in all smiles and kernels, against one price."""
    terms: dict[str, Any] = {"basket": basket, "type": "call", "strike": "100%", "expiry": "1y"}
    products = [
        elv.European(**terms),
        elv.Barrier(**terms, barrier="130%", knock="up-and-out"),
        elv.Asian(**terms, fixings=_FIXINGS),
    ]
    return [
        Ratio(
            f"first-order Greeks, {product.product} on {len(basket)} names",
            seconds(lambda product=product: elv.greeks(model, product, FIRST_ORDER)),
            "its price",
            seconds(lambda product=product: elv.price(model, product)),
        )
        for product in products
    ]


def book_scaling(model: elv.Model, seed: int = 0) -> Ratio:
    """1,000 trades against 100: Europeans, digitals, barriers and Americans, 20 to a basket."""
    rng = np.random.default_rng(seed)
    kinds = [
        {"product": "european"},
        {"product": "digital"},
        {"product": "barrier", "barrier": "70%", "knock": "down-and-out"},
        {"product": "american"},
    ]
    baskets = [list(rng.choice(model.members, 5, replace=False)) for _ in range(50)]
    trades = [
        kinds[row % len(kinds)]
        | {"basket": baskets[row // 20], "type": "put", "strike": f"{rng.integers(80, 120)}%"}
        | {"expiry": f"{1 + row % 20}m"}
        for row in range(1000)
    ]

    def price(count: int) -> elv.Book:
        book = elv.price_book(model, trades[:count])
        assert not book.errors, book.errors
        return book

    large, small = seconds(lambda: price(1000), 1), seconds(lambda: price(100))
    return Ratio("1,000 trades", large, "100 trades", small)


def asian_against_quantlib(model: elv.Model, sample: int = 2000) -> Ratio:
    """A one-year Asian on the index with monthly fixings, to a standard error of 1 bp of spot.

    Our time includes the surface. QuantLib's is extrapolated from `sample` antithetic pairs of
    paths of all members, each on its own tabulated local vol. It is charged for drawing the paths
    alone, at one step per fixing, which is far too few to be accurate.
    """
    index = model.indices[0]
    asian = elv.Asian(basket=index, type="call", strike="100%", expiry=1.0, fixings=_FIXINGS)
    target = _BASIS_POINT * float(model.basket(index).spot)

    def error(paths: int) -> float:
        errors = [elv.price(model, asian, paths=paths, seed=seed).std_error for seed in range(4)]
        return math.sqrt(np.mean(np.square(np.array(errors))))

    paths = 4096
    while error(paths) > target:
        paths *= 2
    ours = seconds(lambda: elv.price(model, asian, paths=paths))
    per_pair, scatter = _quantlib_pairs(model, sample)
    pairs = (scatter / _BASIS_POINT) ** 2
    return Ratio(
        f"Asian on {len(model.members)} names to 1 bp, {paths:,} paths",
        ours,
        f"QuantLib's local-vol paths, extrapolated to {2 * pairs:,.0f}",
        per_pair * pairs,
    )


def _quantlib_pairs(model: elv.Model, sample: int) -> tuple[float, float]:
    """The seconds for a pair of paths, and the deviation of its mean payoff over the spot."""
    import QuantLib as ql

    names = len(model.members)
    implied = elv.smile(model, model.indices[0], 1.0, moneyness=1.0, correlations=True)
    correlation = np.where(np.eye(names), 1.0, np.asarray(implied.correlations)[0])
    members = [_quantlib_process(model, member) for member in model.members]
    process = ql.StochasticProcessArray(members, ql.Matrix(correlation.tolist()))
    uniforms = ql.UniformRandomSequenceGenerator(names * _FIXINGS, ql.UniformRandomGenerator(1))
    times = np.linspace(0, 1, _FIXINGS + 1).tolist()
    paths = ql.GaussianMultiPathGenerator(
        process, times, ql.GaussianRandomSequenceGenerator(uniforms)
    )
    weights, spent, payoffs = np.asarray(model.index_weights[0]), 0.0, []
    for draw in [paths.next, paths.antithetic] * sample:
        start = time.perf_counter()
        drawn = draw()
        spent += time.perf_counter() - start
        path = drawn.value()
        levels = np.array([list(path[name]) for name in range(names)])
        payoffs.append(max(weights @ levels[:, 1:].mean(axis=1) - 1, 0.0))
    return spent / sample, float(np.reshape(payoffs, (-1, 2)).mean(axis=1).std())


def _quantlib_process(model: elv.Model, member: str) -> Any:
    """One member over its forward, so it starts at 1 and has no carry."""
    import QuantLib as ql

    today, count = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    call = elv.European(basket=member, type="call", strike="100%", expiry=1.0)
    surface = checked_surface(model.basket(member), call, 1.0)
    times, ratios = np.linspace(0.01, 1, 25), np.geomspace(0.2, 4, 100)
    vols = np.diagonal(surface.vols(times, np.outer([surface.forward(t) for t in times], ratios)))
    table = ql.FixedLocalVolSurface(today, times.tolist(), ratios.tolist(), vols.tolist(), count)
    table.enableExtrapolation()
    no_carry = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, count))
    unused = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, count)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
    return ql.GeneralizedBlackScholesProcess(
        spot, no_carry, no_carry, unused, ql.LocalVolTermStructureHandle(table)
    )
