"""A basket's deltas by autodiff, against central differences: their error and their cost.

    python -m experiments.autodiff_or_bumping [--small]

The stocks are synthetic, lognormal and perfectly correlated, with one vol. The basket is then
lognormal too, so that Black's delta judges both methods.
"""

import argparse
import time
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from scipy.stats import norm

import elvjax as elv

VOL, YEARS = 0.25, 1.0


def timed(run: Callable[[], object]) -> tuple[np.ndarray, float]:
    """The result, and the milliseconds of a run after the one that compiles."""
    result, began = np.asarray(run()), time.perf_counter()
    np.asarray(run())
    return result, 1e3 * (time.perf_counter() - began)


def compare(names: int) -> dict[str, float]:
    spots = np.linspace(50.0, 150.0, names)
    tickers, strike = [f"S{number}" for number in range(names)], 1.05 * spots.sum()
    model = elv.lognormal_model(dict(zip(tickers, spots, strict=True)), VOL, 1.0)
    call = elv.European(
        basket=dict.fromkeys(tickers, 1.0), type="call", strike=strike, expiry=YEARS
    )
    deviation = VOL * YEARS**0.5
    exact = norm.cdf(np.log(spots.sum() / strike) / deviation + deviation / 2)

    @jax.jit
    def value(spots: np.ndarray) -> jax.Array:
        return elv.price(eqx.tree_at(lambda m: m.spots, model, spots), call).value

    def bumped(size: float) -> list[float]:
        steps = np.diag(size * spots)
        return [(float(value(spots + h)) - float(value(spots - h))) / (2 * h.sum()) for h in steps]

    gradient = jax.jit(jax.grad(value))
    runs = {"autodiff": timed(lambda: gradient(spots))}
    for size in (1e-1, 1e-2, 1e-4, 1e-8, 1e-12):
        runs[f"bump {size:g}"] = timed(lambda size=size: bumped(size))
    print(f"\n{names} names\n{'':12}{'against Black':>15}{'against autodiff':>18}{'ms':>9}")
    for method, (deltas, cost) in runs.items():
        errors = np.abs(deltas - exact).max(), np.abs(deltas - runs["autodiff"][0]).max()
        print(f"{method:12}{errors[0]:15.1e}{errors[1]:18.1e}{cost:9.1f}")
    return {method: float(np.abs(deltas - exact).max()) for method, (deltas, _) in runs.items()}


def main(small: bool = False) -> list[dict[str, float]]:
    return [compare(names) for names in ((30,) if small else (5, 30, 100))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().small)
