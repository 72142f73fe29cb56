"""Calibrating a kernel by its gradient, against a search that needs none.

    python -m experiments.gradient_or_search [--small]

Both fit three regimes to a synthetic index smile that a Merton kernel made, from the same start.
"""

import argparse
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import elvjax as elv

MONEYNESS = np.linspace(0.8, 1.2, 11)
SPOTS = {f"S{number}": 100.0 for number in range(30)}
BASKET = dict.fromkeys(SPOTS, 1.0)
TRUTH = elv.Merton(0.15, 0.35, 0.25, -0.2, 0.02, 0.5)
START = np.array([-1.0, -2.5, -0.5, -1.5, 0.0, 0.0, -0.5, 0.0, 0.5])
GOOD_ENOUGH = 0.02


def regimes(x: jax.Array) -> elv.Regimes:
    """Nine unconstrained numbers. The first regime fixes the odds, the origin and the scale."""
    odds, shifts, widths = (jnp.append(0.0, pair) for pair in x[:6].reshape(3, 2))
    return elv.Regimes(jnp.exp(odds), shifts, jnp.exp(widths), jax.nn.sigmoid(x[6:]))


def descend(
    loss: Callable[[jax.Array], jax.Array], method: str, gradient: bool, calls: int
) -> tuple[list[float], float]:
    """The root of the loss at each call, and the seconds that they took once compiled."""
    compiled, history = jax.jit(jax.value_and_grad(loss) if gradient else loss), []
    jax.block_until_ready(compiled(START))

    def objective(x: np.ndarray) -> object:
        result = jax.device_get(compiled(x))
        history.append(np.sqrt(jax.tree.leaves(result)[0]))
        return result

    began, options = time.perf_counter(), {"maxfun" if gradient else "maxfev": calls}
    minimize(objective, START, method=method, jac=gradient, options=options)
    return history, time.perf_counter() - began


def main(small: bool = False) -> dict[str, float]:
    members = elv.Sabr(np.linspace(0.2, 0.35, len(SPOTS)), 0.9, -0.4, 0.6, 1.0).marginal()
    model = elv.build_model(SPOTS, {1.0: members}, TRUTH)
    quotes = elv.smile(model, BASKET, expiry=1.0, moneyness=MONEYNESS).vols

    def loss(x: jax.Array) -> jax.Array:
        smile = elv.smile(
            elv.with_kernel(model, regimes(x)), BASKET, expiry=1.0, moneyness=MONEYNESS
        )
        return jnp.mean((100 * (smile.vols - quotes)) ** 2)

    errors = {}
    print(
        f"{'':12}{'rms, vol points':>17}{'calls':>7}{'seconds':>9}{f'calls to {GOOD_ENOUGH}':>15}"
    )
    for method, gradient in (("L-BFGS-B", True), ("Nelder-Mead", False)):
        history, seconds = descend(loss, method, gradient, calls=40 if small else 1500)
        errors[method] = float(np.nanmin(history))
        reached = next((n for n, rms in enumerate(history, 1) if rms <= GOOD_ENOUGH), "never")
        print(f"{method:12}{errors[method]:17.4f}{len(history):7}{seconds:9.2f}{reached:>15}")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().small)
