"""Tables 7 and 8, and a comparison that the paper lacks: how well each model fits the index."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import elvjax as elv
from paper_repro import five_stocks as five
from paper_repro.dow import Dow
from paper_repro.dow_files import EXPIRIES, INDEX
from paper_repro.results import Check, Grid, Result, against_print, printed


def _holdings(dow: Dow) -> tuple[np.ndarray, np.ndarray]:
    return np.array(list(dow.basket.values())), np.array(list(dow.spots.values()))


def table_7(dow: Dow) -> Result:
    theirs, kernels = printed(7), jax.device_get(dow.refitted.kernels)
    shares, spots = _holdings(dow)
    rows = []
    for position, label in enumerate(EXPIRIES):
        kernel = kernels.kernel(position)
        members = dow.members(label)
        deviation = elv.paper_moments(kernel, members, shares, spots).deviation / (shares @ spots)
        miss = 100 * (deviation / np.sqrt(dow.index(label).moment(2) - 1) - 1)
        rows.append([*(getattr(kernel, name) for name in theirs.columns), miss])
    ours = np.abs(np.array(rows)[:, -1]).max()
    index, proxy = printed(8).array(columns=["index deviation", "proxy deviation"]).T
    most = 100 * np.abs(proxy / index - 1).max()
    return Result(
        title="Kernel parameters for the Dow",
        kind="in kind",
        notes="Our own moment calibration, which moves jump_mean and correlation and holds the "
        "rest. It does not return the printed numbers, and no calibration need: only four "
        "combinations of the six parameters reach the basket, and two moments cannot fix four. "
        "The closed form understates skew, so it asks for ever larger jumps; we stop jump_mean at "
        "-0.25, the largest in the print.",
        checks=[
            Check("Miss of the index's deviation, against the paper's in Table 8, %", ours, most)
        ],
        ours=Grid.of(EXPIRIES, [*theirs.columns, "deviation miss (%)"], rows),
        theirs=theirs,
    )


def _plain_sabr(quotes: elv.Slice) -> elv.Sabr:
    """SABR with the same weight on every quote, whatever its spread."""
    none = np.full(len(quotes.vols), np.nan)
    fits = elv.fit_smiles([dataclasses.replace(quotes, bid_vols=none, ask_vols=none)], "sabr")
    return elv.sabr_parameters(fits.parameters[0], quotes.years, quotes.forward)


@jax.jit
def _index_moments(index: elv.Sabr, reach: float) -> elv.Moments:
    """Moments of Hagan's density, the call's second derivative, up to `reach` times the spot."""

    def call(strike: jax.Array) -> jax.Array:
        return elv.black_price(index.forward, strike, index.years, index.vols(strike))

    levels = index.forward * jnp.linspace(0, reach, 3001)[1:]
    density = jnp.maximum(jax.vmap(jax.grad(jax.grad(call)))(levels), 0.0)
    return elv.Moments(*(jnp.average(levels**power, weights=density) for power in (1, 2, 3)))


def table_8(dow: Dow, paths: int = 2**18) -> Result:
    theirs, rows, errors, reach = printed(8), [], [], dow.assumed.density_reach
    shares, spots = _holdings(dow)
    for label, kernel in dow.printed_kernels.items():
        members = dow.members(label)
        proxy, corrected = (
            five.deviation_and_ratio(elv.paper_moments(kernel, members, shares, spots, slip))
            for slip in (True, False)
        )
        index = five.deviation_and_ratio(_index_moments(_plain_sabr(dow.quotes(label)), reach))
        sampled, error = five.sampled_moments(
            kernel, members, shares * spots, paths, dow.assumed.polynomial == "straight"
        )
        rows.append([*index, *sampled, *proxy, corrected[1]])
        errors.append(error)
    ours = Grid.of(EXPIRIES, [*theirs.columns, "corrected ratio"], rows)
    noise = Grid.of(EXPIRIES, ["mc deviation", "mc ratio"], errors)
    return Result(
        title="Moments of the Dow",
        notes="The basket's columns use the printed parameters of Table 7, and are as in Table 5; "
        f"Monte Carlo takes {paths:,} Sobol paths. The index's SABR density is integrated up to "
        f"{reach:g} times the spot: the paper gives no cut-off, and the long expiries depend on "
        "it. A ratio differs from the print about three times as much as its deviation, whose cube "
        "it holds. The limits do not allow for the rounding of Table 7's parameters.",
        checks=[against_print(name, ours, theirs, (), [name], noise) for name in theirs.columns],
        ours=ours,
        theirs=theirs,
    )


def index_errors(dow: Dow) -> Result:
    models = {
        "no jumps": dow.without_jumps,
        "Table 7 as printed": dow.as_printed,
        "paper's method refitted": dow.refitted,
        "elvjax default": dow.default,
    }
    rows, spreads = [], 0
    for model in models.values():
        errors, inside, spreads = [], 0, 0
        for label in EXPIRIES:
            quotes = dow.quotes(label)
            # The refitted model warns of the misses that this table gives.
            with warnings.catch_warnings(action="ignore", category=elv.ElvWarning):
                vols = dow.vols(model, label, quotes.strikes / dow.market.spots[INDEX])
            errors.append(100 * np.sqrt(np.mean((vols - quotes.vols) ** 2)))
            inside += np.sum((quotes.bid_vols <= vols) & (vols <= quotes.ask_vols))
            spreads += np.isfinite(quotes.bid_vols).sum()
        rows.append([*errors, inside])
    return Result(
        title="Error of each model against the index's quotes",
        kind="not in the paper",
        notes="Root mean square over the strikes of each expiry, in vol points, and how many of "
        f"the {spreads} quotes with a bid and an ask the model lies between.",
        ours=Grid.of(models, [*EXPIRIES, "inside spread"], rows),
    )
