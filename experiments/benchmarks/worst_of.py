"""A worst-of autocallable on three local vols against DAL, and the cost of fitting joint paths."""

import contextlib
import dataclasses
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.stats import ncx2

import elvjax as elv
from elvjax.engines.contract import Options, resolve
from elvjax.engines.joint.engine import JointMonteCarlo
from experiments.benchmarks.measure import Row, faster, in_units, timed
from experiments.benchmarks.setting import Setting

# Each stock starts at 100, and its local vol is this times (S / 100)^(-1/2).
VOLS = {"A": 0.25, "B": 0.30, "C": 0.35}
CORRELATION, RATE, YIELD = 0.5, 0.03, 0.01
PATHS = 32_768
_DAYS = [round(365 * quarter / 4) for quarter in range(1, 9)]
_WEEK = 1 / 52
_PATHS_FOR_BIAS = 2**21

NOTE = elv.Autocallable(
    basket=dict.fromkeys(VOLS, 1.0),
    underlying="worst-of",
    expiry=2.0,
    observations=[day / 365 for day in _DAYS],
    coupon=0.025,
    coupon_barrier=0.7,
    autocall=1.0,
    knock_in=0.6,
)


def rows(setting: Setting) -> Iterator[Row]:
    """Times are wall times, in which DAL uses every core."""
    model = cev_model()

    def price(paths: int = PATHS) -> float:
        return float(elv.price(model, NOTE, paths=paths).value)

    # DAL's bias is of first order in the step, so two coarse steps give that of a fine one.
    coarse, finer = (dal_pricer(step, _PATHS_FOR_BIAS)() for step in (0.26, 0.26 / 3))
    their_bias = (coarse - finer) * 1.5 / 13
    fine = elv.price(model, NOTE, paths=_PATHS_FOR_BIAS, resolution=3)
    our_bias = price(paths=_PATHS_FOR_BIAS) - fine.value

    peer, ours = timed(dal_pricer(_WEEK, PATHS)), timed(price)
    work = f"worst-of note, {PATHS:,} paths"
    yield Row(f"{work}: DAL, weekly steps", peer, f"{peer.result:.4f}, bias {their_bias:.0e}")
    error = f"{ours.result:.4f}, bias {our_bias:.0e} ± {1.5 * fine.std_error:.0e}"
    yield faster(f"{work}: elvjax", ours, peer, 3, error)

    peer = timed(dal_pricer(_WEEK, PATHS, adjoint=True))
    ours = timed(lambda: elv.greeks(model, NOTE, ["delta", "vega"], paths=PATHS))
    yield Row("the same with deltas and vegas: DAL", peer)
    yield faster("the same with deltas and vegas: elvjax", ours, peer, 2)

    three = dataclasses.replace(NOTE, basket=dict(list(setting.five.items())[:3]))
    resolved = resolve(setting.model, three, Options())[:2]
    fit = timed(lambda: JointMonteCarlo().chain(*resolved).results)
    yield in_units("fit the paths of three names to the index", fit, setting.unit, 10)


def cev_model() -> elv.Model:
    """A model calibrated to the three stocks' exact smiles."""
    slices = []
    for ticker, vol in VOLS.items():
        for years in (0.1, 0.25, 0.5, 1.0, 1.5, 2.0):
            forward = 100 * np.exp((RATE - YIELD) * years)
            strikes = forward * (1 + np.linspace(-3.2, 3.2, 17) * vol * years**0.5 / 2) ** 2
            calls = _cev_calls(vol, years, strikes)
            vols = np.asarray(elv.implied_vol(calls, forward, strikes, years, True))
            none = np.full(len(vols), np.nan)
            slices.append(elv.Slice(ticker, years, f"{years}", forward, strikes, vols, none, none))
    market = elv.Market(dict.fromkeys(VOLS, 100.0), tuple(slices), curve=elv.RateCurve.flat(RATE))
    return elv.calibrate(market, correlation=CORRELATION).model


def _cev_calls(vol: float, years: float, strikes: np.ndarray) -> np.ndarray:
    """Undiscounted calls under the square-root diffusion, by the noncentral chi-squared law."""
    growth = np.exp((RATE - YIELD) * years)
    scale = 4 * (RATE - YIELD) / (100 * vol**2 * (growth - 1))
    x, y = scale * 100 * growth, scale * strikes
    return 100 * growth * ncx2.sf(y, 4, x) - strikes * ncx2.cdf(x, 2, y)


def dal_pricer(step: float, paths: int, adjoint: bool = False) -> Callable[[], float]:
    """The note in DAL, on Sobol points with a Brownian bridge, and with its script compiled."""
    with contextlib.redirect_stdout(io.StringIO()):
        import dal as imported
    dal: Any = imported

    today = dal.Date_(2026, 1, 1)
    dal.EvaluationDate_Set(today)
    levels, parts = np.geomspace(1, 600, 81), []
    for ticker, vol in VOLS.items():
        table = dal.DoubleMatrix_([[vol * (level / 100) ** -0.5] * 2 for level in levels])
        surface = dal.LocalVolSurfaceData_New(ticker, levels.tolist(), [0.0, 2.0], table)
        names = (ticker, f"EQ[{ticker}]", "USD", f"W_{ticker}")
        parts.append(dal.HybridLocalVolEquityData_New(*names, 100.0, YIELD, surface, step))
    parts.append(dal.HybridDeterministicRateData_New("rate", "USD", RATE))
    matrix = dal.DoubleMatrix_((CORRELATION + (1 - CORRELATION) * np.eye(3)).tolist())
    links = dal.HybridConstantCorrelationData_New("links", [f"W_{name}" for name in VOLS], matrix)
    model = dal.HybridModelData_New("model", "USD", parts, links)

    observe = """
        worst = MIN(MIN(FIX(EQ[A]), FIX(EQ[B])), FIX(EQ[C])) / 100
        IF worst >= 0.7 THEN note PAYS alive * 0.025 END
        IF worst >= 1 THEN note PAYS alive  alive = 0 END
    """
    redeem = "IF worst < 0.6 THEN note PAYS alive * worst ELSE note PAYS alive END"
    events = ["alive = 1" + observe, *[observe] * 6, observe + redeem]
    product = dal.Product_New([today.AddDays(day) for day in _DAYS], events)
    settings = dal.MonteCarloSettings_(use_bb=True, enable_aad=adjoint, compiled=True)
    return lambda: dal.MonteCarlo_ValueWithSettings(product, model, paths, simulation=settings)[
        "PV"
    ]
