"""How quickly collocation converges in its nodes, and the COS expansion in its terms.

    python -m experiments.convergence [--small]

The stock is a synthetic one-year SABR smile. Try a kernel or a smile of your own in their place.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import elvjax as elv

KERNELS = {
    "small jumps": elv.Merton(0.1, 0.5, 0.25, 0.0, 0.02, 0.5),
    "large jumps": elv.Merton(0.1, 0.5, 0.25, -0.2, 0.02, 0.5),
}
STOCK = elv.Sabr(alpha=0.28, beta=0.9, rho=-0.5, nu=0.6, years=1.0)
STRIKES = np.linspace(0.8, 1.2, 9)
X = np.linspace(-2.0, 0.6, 20_001)


@jax.jit
def vol_error(kernel: elv.Merton, to_stock: elv.Collocation) -> jax.Array:
    """The largest miss of the smile, in vol points, by puts on the mapped kernel."""
    payoffs = jnp.maximum(STRIKES[None, :] - jnp.exp(to_stock(X))[:, None], 0.0)
    puts = kernel.density(X) @ payoffs * (X[1] - X[0])
    vols = elv.implied_vol(puts, 1.0, STRIKES, STOCK.years, call=False)
    return 100 * jnp.abs(vols - STOCK.vols(STRIKES)).max()


def show(title: str, counts: tuple[int, ...], errors: list[list[jax.Array]]) -> np.ndarray:
    print(f"\n{title}\n{'':6}" + "".join(f"{name:>14}" for name in KERNELS))
    for count, row in zip(counts, errors, strict=True):
        print(f"{count:6}" + "".join(f"{error:14.1e}" for error in row))
    return np.array(errors)


def main(small: bool = False) -> dict[str, np.ndarray]:
    marginal, errors = STOCK.marginal(), {}
    settings = {
        "one polynomial": (7,) if small else (3, 5, 7, 9, 11, 15),
        "rising cubics": (257,) if small else (9, 17, 33, 65, 129, 257),
    }
    for name, counts in settings.items():
        polynomial = name == "one polynomial"
        rows = [
            [vol_error(k, elv.collocate(k, marginal, nodes, polynomial)) for k in KERNELS.values()]
            for nodes in counts
        ]
        errors[name] = show(f"Miss of the smile in vol points, by nodes: {name}", counts, rows)

    counts, x = (32, 256) if small else (16, 32, 64, 128, 256, 512), X[::100]
    rows = [
        [
            abs(elv.cos_cdf(k, x, terms) - jax.jit(elv.Merton.cdf)(k, x)).max()
            for k in KERNELS.values()
        ]
        for terms in counts
    ]
    errors["cos"] = show("Miss of the distribution function, by COS terms", counts, rows)
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    main(parser.parse_args().small)
