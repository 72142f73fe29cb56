"""Learning one flexible kernel of your own over a batch of markets.

    python -m experiments.learned_kernel [--small] [--out learned_kernel.png]

A small neural network gives each of seven states its shift, width and correlation. Adam trains it
on the one-year index smiles of several synthetic markets at once, through the basket pricer. It is
then tried on markets that it has not seen, beside the best single Gaussian correlation, and last
it is handed to `calibrate` as the start for one of them.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import elvjax as elv

LEVELS, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
PROBABILITIES = WEIGHTS / WEIGHTS.sum()


class Network(elv.Kernel):
    """States at the Gauss-Hermite nodes of a hidden normal variable, shaped by one tanh layer."""

    slopes: jax.Array
    offsets: jax.Array
    readout: jax.Array
    bias: jax.Array

    def states(self) -> elv.States:
        hidden = jnp.tanh(jnp.outer(LEVELS, self.slopes) + self.offsets[None, :])
        shifts, log_widths, logits = (hidden @ self.readout + self.bias[None, :]).T
        widths = jnp.exp(jnp.tanh(log_widths))
        return elv.States(jnp.asarray(PROBABILITIES), shifts, widths, 0.98 * jax.nn.sigmoid(logits))


def train(kernel: elv.Kernel, fits: Sequence[elv.Fit], steps: int) -> tuple[elv.Kernel, np.ndarray]:
    """The kernel after Adam's steps on the default objective of all the markets, and its losses."""
    parameters, build = elv.trainable(elv.with_kernel(fits[0].model, kernel))
    adam = optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.05, steps // 10, steps))

    @jax.jit
    @jax.value_and_grad
    def loss(parameters: Any) -> Any:
        kernels = build(parameters).kernels
        errors = [elv.quote_errors(elv.with_kernel(fit.model, kernels), fit.market) for fit in fits]
        return jnp.sum((100 * jnp.stack(errors)) ** 2) / len(fits)

    state, history = adam.init(parameters), []
    for _ in range(steps):
        value, slopes = loss(parameters)
        updates, state = adam.update(slopes, state)
        parameters, history = parameters + updates, [*history, value]
    return build(parameters).kernels.kernel(0), np.array(history)


def misses(kernel: elv.Kernel, fit: elv.Fit) -> np.ndarray:
    """The index's vols under this kernel, less its quotes, in vol points."""
    model, quotes = elv.with_kernel(fit.model, kernel), fit.indices[0].quotes
    return 100 * (elv.smile(model, "INDEX", 1.0, strikes=quotes.strikes).vols - quotes.vols)


def draw(out: str, trained: dict[str, tuple], moneyness: np.ndarray, network: Network) -> None:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    training, unseen, states = figure.subplots(1, 3)
    for colour, (name, (history, errors)) in zip(("C1", "C0"), trained.items(), strict=True):
        training.semilogy(history, color=colour, label=name)
        unseen.plot(100 * moneyness.T, errors.T, color=colour)
    training.set(title="Training markets", xlabel="step", ylabel="weighted loss")
    training.legend()
    unseen.axhline(0, color="grey", linewidth=0.5)
    unseen.set(title="Unseen markets", xlabel="strike, % of forward", ylabel="error, vol points")
    learned = network.states()
    states.scatter(learned.shifts, learned.correlations, s=15 + 1500 * PROBABILITIES, alpha=0.7)
    states.set(title="Learned states, by probability", xlabel="shift", ylabel="correlation")
    states.margins(0.15)
    figure.suptitle("One kernel for many synthetic markets")
    figure.savefig(out, dpi=110)


def main(small: bool = False, out: str = "learned_kernel.png") -> dict[str, float]:
    seen, steps = (2, 40) if small else (6, 300)
    markets = [elv.synthetic_market(expiries=["1y"], seed=seed) for seed in range(seen + 3)]
    fits = [elv.calibrate(market) for market in markets]
    readout = 0.1 * jax.random.normal(jax.random.key(0), (4, 3))
    starts = {
        "one correlation": elv.Gaussian(0.5),
        "network": Network(jnp.ones(4), jnp.linspace(-1.5, 1.5, 4), readout, jnp.zeros(3)),
    }
    kernels, trained, scores = {}, {}, {}
    print(f"{'rms, vol points':18}{'trained on':>12}{'unseen':>8}")
    for name, start in starts.items():
        kernels[name], history = train(start, fits[:seen], steps)
        own, unseen = np.split(np.array([misses(kernels[name], fit) for fit in fits]), [seen])
        trained[name], scores[name] = (history, unseen), float(np.sqrt(np.mean(unseen**2)))
        print(f"{name:18}{np.sqrt(np.mean(own**2)):12.2f}{scores[name]:8.2f}")

    (index,) = elv.calibrate(markets[-1], kernel=kernels["network"]).indices
    scores["calibrated"] = 100 * index.rms
    print(f"calibrate, from the network, fits an unseen market within {100 * index.rms:.2f}")
    moneyness = np.exp([fit.indices[0].quotes.log_moneyness for fit in fits[seen:]])
    draw(out, trained, moneyness, kernels["network"])
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    parser.add_argument("--out", default="learned_kernel.png", help="where to save the picture")
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    main(**vars(parser.parse_args()))
