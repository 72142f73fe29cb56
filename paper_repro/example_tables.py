"""Tables 1 to 6: the five-stock example."""

import time
from collections.abc import Callable

import jax
import numpy as np

import elvjax as elv
from paper_repro import five_stocks as five
from paper_repro.assumptions import Assumptions
from paper_repro.five_stocks import KERNEL, LEVELS, MONEYNESS, NAMES, SHARES, SPOTS
from paper_repro.results import Check, Grid, Result, against_print, printed


def table_1() -> Result:
    slices = five.market().slices
    ours = Grid.of(NAMES, ["spot", *LEVELS], [[part.forward, *100 * part.vols] for part in slices])
    return Result(
        title="Spots and one-year vols (%) of five stocks",
        kind="input",
        notes="This is the market that Tables 2 to 6 start from. The caption lists the third spot "
        "twice; the second of those is the fourth stock's.",
        ours=ours,
        theirs=printed(1),
    )


def table_2() -> Result:
    theirs, fit = printed(2), five.sabr()
    ours = Grid.of(NAMES, theirs.columns, np.transpose([getattr(fit, x) for x in theirs.columns]))
    error = np.abs(five.sabr_vols() - five.QUOTES.array(columns=LEVELS)).max()
    return Result(
        title="SABR parameters",
        notes="A least-squares fit of Hagan's vols, with beta held at 0.9. It misses no quote by "
        f"more than {error:.3f} vol points. The paper does not say how it weighs the quotes.",
        checks=[against_print(name, ours, theirs, (), [name]) for name in theirs.columns[1:]],
        ours=ours,
        theirs=theirs,
    )


def table_3() -> Result:
    theirs, to_stock = printed(3), five.collocate(KERNEL, five.marginals())
    nodes = np.asarray(to_stock.nodes)[0]
    logs = np.asarray(to_stock.values) + np.log(SPOTS)[:, None]
    rows = [elv.collocation_scores(7), elv.cos_cdf(KERNEL, nodes), nodes, *logs]
    ours = Grid.of(theirs.rows, theirs.columns, rows)
    return Result(
        title="Collocation nodes",
        notes="The nodes x invert the kernel's COS distribution function, of 256 terms. The "
        "stocks' rows are logarithms. Our x lies 0.0005 above the print at every node, as a "
        "different drift would have it; the drift does not reach the basket. The outer values of "
        "log s lie far beyond the quoted strikes, where small differences in the SABR fit grow.",
        checks=[
            against_print("z and its probability", ours, theirs, theirs.rows[:2]),
            against_print("x", ours, theirs, ["x"]),
            against_print("log s", ours, theirs, theirs.rows[3:]),
        ],
        ours=ours,
        theirs=theirs,
    )


def table_4() -> Result:
    theirs = printed(4)
    bare = five.collocate(KERNEL, five.marginals(), straight=False)
    x = np.linspace(-0.32, 0.32, 4001)
    masses = np.asarray(jax.jit(elv.Merton.density)(KERNEL, x)) * (x[1] - x[0])
    stocks = np.exp(np.asarray(jax.jit(elv.Collocation.__call__)(bare, x[:, None])))
    calls = np.tensordot(masses, np.maximum(stocks[..., None] - MONEYNESS, 0), 1)
    mapped = 100 * np.asarray(elv.implied_vol(calls, 1.0, MONEYNESS, 1.0))
    rows = np.stack([five.sabr_vols(), mapped, five.sabr_vols() - mapped], axis=1)
    ours = Grid.of(theirs.rows, LEVELS, rows.reshape(-1, len(LEVELS)))
    most = np.abs(theirs.array(theirs.rows[2::3])).max() + max(theirs.rounding.values())
    return Result(
        title="Vols (%) of the collocated marginals",
        notes="Calls on the bare seven-node polynomial, integrated over the kernel out to 4.5 "
        "standard deviations.",
        checks=[
            Check(
                "Largest error of collocation, against the print's", np.abs(rows[:, 2]).max(), most
            ),
            against_print("SABR vols", ours, theirs, theirs.rows[::3]),
            against_print("Collocated vols", ours, theirs, theirs.rows[1::3]),
        ],
        ours=ours,
        theirs=theirs,
    )


def table_5(paths: int = 2**20, assumed: Assumptions | None = None) -> Result:
    theirs, rows, errors, assumed = printed(5), [], [], assumed or Assumptions()
    shares = np.full(len(NAMES), SHARES)
    for label in theirs.rows:
        name, _, value = label.partition("=")
        kernel = five.kernel(**{"vol": assumed.base_vol} | ({name: float(value)} if value else {}))
        proxy, corrected = (
            five.deviation_and_ratio(
                elv.paper_moments(kernel, five.marginals(), shares, SPOTS, slip)
            )
            for slip in (True, False)
        )
        sampled, error = five.sampled_moments(
            kernel, five.marginals(), shares * SPOTS, paths, assumed.polynomial == "straight"
        )
        rows.append([*sampled, *proxy, corrected[1]])
        errors.append(error)
    ours = Grid.of(theirs.rows, [*theirs.columns, "corrected ratio"], rows)
    noise = Grid.of(theirs.rows, theirs.columns[:2], errors)
    return Result(
        title="Moments of the five-stock basket",
        notes="The deviation is sigma_B and the ratio E[B^3] / sigma_B^3. The base row has vol "
        f"{assumed.base_vol:g}, where Table 3 has 0.1 and the print says 0.2. Monte Carlo takes "
        f"{paths:,} Sobol paths, and the polynomial is {assumed.polynomial} beyond its end nodes. "
        "The proxy is the closed form as printed, on the variances of the collocated stocks; the "
        "last column corrects its Var[S1 S2]. The limits on Monte Carlo allow for the noise of the "
        "50,000 paths of Table 6.",
        checks=[against_print(name, ours, theirs, (), [name], noise) for name in theirs.columns],
        ours=ours,
        theirs=theirs,
    )


def _seconds(step: Callable[[], object]) -> float:
    """The best of three runs, after one that compiles."""
    times = []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(step())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def table_6() -> Result:
    theirs, to_stock = printed(6), five.collocate(KERNEL, five.marginals())
    marginals, scores = five.marginals(), np.asarray(to_stock.scores)[0]
    kernel_nodes = jax.jit(lambda kernel: five.collocate(kernel, marginals).nodes)
    stock_nodes = jax.jit(lambda fit: fit.marginal().quantile(scores))
    amounts = SHARES * SPOTS
    steps = [
        lambda: elv.fit_smiles(five.market().slices, "sabr"),
        lambda: kernel_nodes(KERNEL),
        lambda: stock_nodes(five.sabr()),
        lambda: elv.monte_carlo(
            KERNEL,
            to_stock,
            amounts,
            amounts.sum(keepdims=True),
            paths=five.PRINTED_PATHS,
            sampling="random",
        ),
    ]
    return Result(
        title="Seconds for each step",
        kind="in kind",
        notes="The same four steps on this machine, once compiled, beside the authors' on theirs. "
        "Monte Carlo prices a call on 50,000 paths.",
        ours=Grid.of(theirs.rows, theirs.columns, [[_seconds(step)] for step in steps]),
        theirs=theirs,
    )
