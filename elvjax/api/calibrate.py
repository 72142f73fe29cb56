"""`calibrate` as users call it: its matrix and history may be files."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from elvjax.calibration.calibrate import Choices, Progress, fit_market, settings_of
from elvjax.calibration.dependence import Dependence
from elvjax.calibration.fit import BadFit, Fit, TracedFit
from elvjax.calibration.kernel_fit import Search
from elvjax.calibration.returns import SHORTEST_HALF_LIFE
from elvjax.errors import InputError, warn
from elvjax.io.hints import Columns, Hints, Sheets
from elvjax.io.reference.history import read_history
from elvjax.io.reference.matrix import read_matrix
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.template import KernelTemplate
from elvjax.market.history import CorrelationMatrix, History
from elvjax.market.market import Market
from elvjax.model.model import Model
from elvjax.numerics.least_squares import check_optimizer
from elvjax.programs.precision import require_float64
from elvjax.programs.tracing import require_concrete


def calibrate(
    market: Market,
    *,
    smile: str | None = None,
    kernel: str | Kernel | None = None,
    objective: str | Callable[[Model, Market], Any] | None = None,
    paper: bool = False,
    correlation: Any = None,
    history: Any = None,
    repair_correlation: bool = False,
    start: Model | None = None,
    optimizer: Any = None,
    most_steps: int = 200,
    progress: Progress | None = None,
    smile_optimizer: Any = None,
    half_life: float | None = None,
    accept_bad_fit: bool = False,
    sheet: Sheets = None,
    columns: Columns = None,
) -> Fit:
    """Fit every member's smiles, and then a kernel to the index at each of its expiries.

    `calibrate(market.with_vols(vols)).model` is a differentiable function of `vols`, and works
    under `jit`, `grad`, `jvp` and `vmap`. The market as it was read is fitted first. That fixes the
    quotes' weights and the starting point of one more search, at `vols`.

    smile: "spline" (default) or "sabr".
    kernel: "regimes" (default), "merton", "gaussian", "stochastic-vol" or
        "stochastic-vol-no-jumps". Or an instance of your own `Kernel`, whose float leaves are
        fitted at every expiry, within its `ranges`, starting from the values that it holds.
    objective: the index's "quotes" (default) or its exact "moments". Or a function `f(model,
        market)` in `jax.numpy` that returns residuals, as an array or a list of arrays. All
        expiries are then fitted together to their sum of squares and the usual prior, from the
        default fit. `quote_errors` are the default's residuals, and `f` may call `price` and
        `smile`.
    paper: the method as published: SABR, Merton, a seven-node polynomial and moments.
    correlation: a number, or a matrix as a file, a data frame or an array in the members' order.
        Without an index it is the Gaussian kernel's. With one, a matrix gives only the pattern.
    history: closes, as a file or a data frame, from which that matrix is estimated.
    half_life: the age, in trading days, at which a day of the history counts half as much as the
        last. `math.inf` counts all days alike. The default is 90 with an index, and inf without.
    repair_correlation: use the nearest valid matrix in place of an invalid one.
    start: an earlier model to start from, which saves steps when the quotes are close.
    optimizer: any optax optimiser for the kernels, such as `optax.lbfgs()`, in place of the
        default Levenberg-Marquardt rule.
    smile_optimizer: the same for the smiles.
    most_steps: the bound on each search.
    accept_bad_fit: return a fit whose verdict is "bad". With the default smile, kernel, objective
        and search it is otherwise an `InputError`, whose `fit` holds it.
    sheet, columns: as for `read_market`, in the files of `history` and `correlation`.
    progress: called with a stage's name, the work done and the work in all.
    """
    require_float64()
    if not isinstance(market, Market):
        raise InputError(f"calibrate takes a Market, not {type(market).__name__}: use read_market.")
    _refuse_traced(market, kernel=kernel, correlation=correlation, history=history, start=start)
    search = _search(optimizer, smile_optimizer, most_steps)
    if correlation is not None and history is not None:
        raise InputError("--correlation and --history do the same job. Give one of them.")
    if not market.indices:
        if isinstance(kernel, Kernel) or kernel not in (None, "gaussian"):
            name = kernel if isinstance(kernel, str) else type(kernel).__name__
            raise InputError(f"The {name} kernel is fitted to an index. Name one with --index.")
        kernel = "gaussian"
    own = objective if callable(objective) else None
    if own and (paper or not market.indices):
        raise InputError(
            "An objective of your own goes on from the default fit to an index, so it needs one, "
            "and cannot take paper=True. For any other model, optimise elv.trainable(model)."
        )
    try:
        _ = own and inspect.signature(own).bind("model", "market")
    except TypeError:
        raise InputError("The objective must take two arguments: a model and a market.") from None
    settings = settings_of(paper, smile=smile, kernel=kernel, objective=None if own else objective)
    hints = Hints(sheet=sheet, columns=columns, date=market.date)
    closes = None if history is None else read_history(history, hints)
    given = _correlation(correlation, market, hints)
    hints.check_applied()
    dependence = Dependence(given, closes, repair_correlation, _half_life(half_life, closes))
    template = KernelTemplate.of(kernel) if isinstance(kernel, Kernel) else None
    choices = Choices(settings, template, dependence, search, start, own)
    fit = fit_market(market, choices, progress or (lambda *_: None))
    for message in fit.warnings:
        if message not in market.warnings:
            warn(message)
    is_default = settings == settings_of(False, kernel=None if market.indices else "gaussian")
    is_default &= not own and template is None and search == Search(None, None, 200)
    if is_default and not (accept_bad_fit or isinstance(fit, TracedFit)) and fit.verdict == "bad":
        raise BadFit(fit)
    return fit


def _refuse_traced(market: Market, **arguments: Any) -> None:
    """Refuse traced input other than vols: a calibration has derivatives in those alone."""
    slices = market.move.before if market.move else market.slices
    numbers = [dict(market.spots), [dict(held) for held in market.indices.values()], market.curve]
    arguments["market"] = numbers, [list(vars(part).values()) for part in slices]
    for name, value in arguments.items():
        require_concrete(
            value,
            f"calibrate cannot take a traced {name} under jit, grad or vmap. Only vols may be "
            "traced, through market.with_vols(vols). For other risks, differentiate the price "
            "in fit.model.",
        )


def _search(optimizer: Any, smile_optimizer: Any, most_steps: Any) -> Search:
    check_optimizer("optimizer", optimizer)
    check_optimizer("smile_optimizer", smile_optimizer)
    if not isinstance(most_steps, int | np.integer) or most_steps < 1:
        raise InputError(f"most_steps is {most_steps!r}. Give a plain whole number of at least 1.")
    return Search(optimizer, smile_optimizer, int(most_steps))


def _half_life(given: Any, history: History | None) -> float | None:
    if given is None:
        return None
    if history is None:
        raise InputError("--half-life weighs the days of a history. Give --history as well.")
    if not (isinstance(given, numbers.Real) and float(given) >= SHORTEST_HALF_LIFE):
        raise InputError(
            f"The half-life is {given!r}. Give at least {SHORTEST_HALF_LIFE} trading days, or inf "
            "to count all days alike."
        )
    return float(given)


def _correlation(given: Any, market: Market, hints: Hints) -> float | CorrelationMatrix | None:
    if given is None:
        return None
    try:
        return float(given)
    except (TypeError, ValueError):
        pass
    if isinstance(given, list | tuple) or (
        hasattr(given, "shape") and not hasattr(given, "columns")
    ):
        values, named = np.asarray(given, float), market.without(market.outsiders).members
        for members in (market.members, named):
            if values.shape == (len(members),) * 2:
                return CorrelationMatrix(members, values)
        sizes = (f"{size} by {size}" for size in sorted({len(named), len(market.members)}))
        with_outsiders = ", or with the outsiders ".join(sizes)
        raise InputError(f"The correlation matrix is {values.shape}; give {with_outsiders}.")
    return read_matrix(given, hints)
