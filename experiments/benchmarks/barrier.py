"""Barrier options against QuantLib's finite differences, on the same local vol, at equal error."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import elvjax as elv
from elvjax.engines.contract import Options, resolve
from elvjax.engines.price import priced
from elvjax.programs.stage import sharing
from experiments.benchmarks.measure import Row, faster, timed

TODAY = ql.Date(1, 1, 2025)
_DAY_COUNT = ql.Actual365Fixed()
# One-year options at the money: type, barrier over spot, and knock.
_TRADES = (("call", 1.3, "up-and-out"), ("call", 0.9, "down-and-out"), ("put", 0.7, "down-and-out"))
_KNOCKS = {
    "up-and-out": ql.Barrier.UpOut,
    "up-and-in": ql.Barrier.UpIn,
    "down-and-out": ql.Barrier.DownOut,
    "down-and-in": ql.Barrier.DownIn,
}
_MOST_CELLS = 24_000_000
_LOOSE_ERROR = 1e-5


def rows(model: elv.Model, basket: Mapping[str, float] | str) -> Iterator[Row]:
    """Three knock-outs, with rms errors as a share of the spot.

    Errors are against our solver at eight times its resolution. QuantLib's grid grows by half at a
    time, in whichever of steps and nodes helps more, until it is as accurate as our default. If it
    stops at its size limit first, its error is the larger one and the ratios are lower bounds.
    It is not charged for making the surface or its table. It is also timed at a looser error, which
    is enough for most uses.
    """
    surface = elv.local_vol(model, basket, 1.0)
    spot = float(surface.spot)
    trades = [
        elv.Barrier(basket=basket, expiry=1.0, type=kind, strike=spot, barrier=at * spot, knock=way)
        for kind, at, way in _TRADES
    ]
    exact = np.array([elv.price(model, trade, resolution=8).value for trade in trades])

    def error(values: Any) -> float:
        return math.sqrt(np.mean((np.array(values) - exact) ** 2)) / spot

    def from_model() -> list[float]:
        return [elv.price(model, trade).value for trade in trades]

    resolved = [resolve(model, trade, Options()) for trade in trades]
    process = quantlib_process(surface, 1.0)

    def by_quantlib(steps: int, nodes: int) -> list[float]:
        engine = ql.FdBlackScholesBarrierEngine(
            process, steps, nodes, 0, ql.FdmSchemeDesc.Douglas(), True
        )
        return [quantlib_barrier(trade, engine) for trade in trades]

    ours, grid = error(from_model()), (25, 50)
    theirs, loose = error(by_quantlib(*grid)), grid
    while theirs > ours and math.prod(grid) < _MOST_CELLS:
        still_loose = theirs > _LOOSE_ERROR
        larger = [(grid[0] * 3 // 2, grid[1]), (grid[0], grid[1] * 3 // 2)]
        theirs, grid = min((error(by_quantlib(*one)), one) for one in larger)
        loose = grid if still_loose else loose

    peer, rough = timed(lambda: by_quantlib(*grid)), timed(lambda: by_quantlib(*loose))
    for timing, (steps, nodes) in ((rough, loose), (peer, grid)):
        work = f"3 barriers: QuantLib, {steps:,} steps × {nodes:,} nodes"
        yield Row(work, timing, f"{error(timing.result):.1e}")
    with sharing():
        built = timed(lambda: [priced(one) for one in resolved])._replace(first=None)
    yield faster("3 barriers: elvjax on a built surface", built, peer, 50, f"{ours:.1e}")
    whole = timed(from_model)._replace(first=None)
    yield faster("3 barriers: elvjax, each building its surface", whole, peer, 10, f"{ours:.1e}")


def quantlib_process(surface: elv.LocalVol, years: float, width: float = 1.0) -> Any:
    """The surface's forwards, discounts and local vol from `TODAY`, as fine tables.

    QuantLib sizes its grids by a Black vol, which is `width` times that at the money.
    """
    ql.Settings.instance().evaluationDate = TODAY
    days = np.arange(round(365 * years) + 2)
    dates, spot = [TODAY + int(day) for day in days], float(surface.spot)
    discounts = np.asarray(surface.discount(days / 365))
    kept = discounts * np.asarray(jax.vmap(surface.forward)(days / 365)) / spot
    rates, yields = (
        ql.YieldTermStructureHandle(ql.DiscountCurve(dates, (row / row[0]).tolist(), _DAY_COUNT))
        for row in (discounts, kept)
    )
    # The vol may jump at a knot, so each has a row on both sides.
    knots = np.asarray(surface.knots)
    times = years * np.linspace(0.01, 1, 300) ** 2
    times = np.unique([*times, *knots[knots < years], *(knots[knots < years] + 1e-7)])
    deviation = float(surface.deviation(years))
    levels = spot * np.exp(deviation / 20 * np.sinh(np.linspace(-5.5, 5.5, 1001)))
    vols = np.asarray(surface.vols(times, levels)).T
    table = ql.FixedLocalVolSurface(
        TODAY, times.tolist(), levels.tolist(), ql.Matrix(vols.tolist()), _DAY_COUNT
    )
    table.enableExtrapolation()
    black = ql.BlackConstantVol(
        TODAY, ql.NullCalendar(), width * deviation / years**0.5, _DAY_COUNT
    )
    return ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        yields,
        rates,
        ql.BlackVolTermStructureHandle(black),
        ql.LocalVolTermStructureHandle(table),
    )


def quantlib_barrier(trade: Any, engine: Any) -> float:
    """The value of an `elv.Barrier` with numbers for levels and an expiry of whole days."""
    kind = ql.Option.Call if trade.type == "call" else ql.Option.Put
    option = ql.BarrierOption(
        _KNOCKS[trade.knock],
        trade.barrier,
        trade.rebate,
        ql.PlainVanillaPayoff(kind, trade.strike),
        ql.EuropeanExercise(TODAY + round(365 * trade.expiry)),
    )
    option.setPricingEngine(engine)
    return option.NPV()
