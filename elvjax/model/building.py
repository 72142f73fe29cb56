"""Models made from given parts, or with one part changed."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.errors import InputError, listing, unknown
from elvjax.kernels.copula import Interpolation, KernelTerm
from elvjax.kernels.gaussian import MatrixGaussian, gaussian_kernel
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.merton import Merton
from elvjax.kernels.regimes import Regimes
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.carry import check_dividends
from elvjax.market.curve import RateCurve
from elvjax.market.dividends import dividend_table
from elvjax.market.expiry import DayCount, Expiry, signed_years
from elvjax.market.forward_curve import ForwardCurve
from elvjax.market.market import Market
from elvjax.market.quanto import Quanto, QuantoTerms
from elvjax.model.dates import Dates
from elvjax.model.model import Model, require_model
from elvjax.programs.precision import require_float64
from elvjax.programs.tracing import concrete_check, float_array, known_value, on_host

Kernels = Kernel | Mapping[float, Kernel]
# By ticker: pairs of an ex-date and a cash amount per share, or a mapping of the one to the other.
CashDividends = Mapping[str, Sequence[tuple[Expiry, Any]] | Mapping[Any, Any]]


def build_model(
    spots: Mapping[str, float],
    marginals: Mapping[float, Marginal],
    kernel: Kernels,
    *,
    rate: float | RateCurve = 0.0,
    yields: Mapping[str, float] | None = None,
    date: datetime.date | str | None = None,
    dividends: CashDividends | None = None,
    quanto: Mapping[str, Any] | None = None,
) -> Model:
    """A model from marginals by expiry in years, each with a row per ticker of `spots`.

    `kernel` is one for all dates, or one per expiry in years. `date` may have a time of day.
    `dividends` are cash, on top of any yield, as in `{"A": [("2027-04-03", 2.4), (0.6, 2.4)]}`:
    an ex-date is written like an expiry, and those up to today are ignored. `quanto` has the
    `rate`, `fx_vol` and `fx_correlation` of each ticker in another currency than the one paid.
    """
    require_float64()
    _check_spots(dict(spots))
    _check_tickers("yields", yields, spots)
    _check_tickers("dividends", dividends, spots)
    _check_tickers("quanto", quanto, spots)
    foreign = {name: QuantoTerms.of(name, terms) for name, terms in (quanto or {}).items()}
    years = sorted(marginals)
    tables = [jnp.atleast_2d(marginals[expiry].log_slopes) for expiry in years]
    if not years or years[0] <= 0 or any(len(table) != len(spots) for table in tables):
        raise InputError(
            f"Give marginals at positive expiries, each with {len(spots)} rows: one per ticker."
        )
    expiries = jnp.asarray(np.tile(np.array(years, float), (len(spots), 1)))
    flat_yields = jnp.array([(yields or {}).get(ticker, 0.0) for ticker in spots], float)
    curve = rate if isinstance(rate, RateCurve) else RateCurve(np.ones(1), jnp.full(1, rate, float))
    model = Model(
        members=tuple(spots),
        indices=(),
        index_members=(),
        dates=Dates.of(DayCount.of(date)),
        spots=jnp.array(list(spots.values()), float),
        expiries=expiries,
        yields=jnp.broadcast_to(flat_yields[:, None], expiries.shape),
        index_weights=jnp.zeros((0, len(spots))),
        curve=jax.tree.map(jnp.asarray, curve),
        surface=MarginalSurface(expiries, Marginal(jnp.stack(tables, axis=1))),
        kernels=_for_members(kernel_term(kernel), len(spots)),
        source=None,
        quanto=jax.tree.map(jnp.asarray, Quanto.of(tuple(spots), foreign)),
        foreign=tuple(ticker for ticker in spots if ticker in foreign),
    )
    return _with_dividends(model, dividends) if dividends else model


def _with_dividends(model: Model, dividends: CashDividends) -> Model:
    """The model with each member's cash dividends that are still to come."""
    rows = [_due(name, dividends.get(name, ()), model.day_count) for name in model.members]
    ex_years = tuple(tuple(years for years, _ in row) for row in rows)
    if not (width := dividend_table(ex_years).shape[1]):
        return model
    amounts = [[amount for _, amount in row] + [0.0] * (width - len(row)) for row in rows]
    model = dataclasses.replace(
        model, dates=Dates.of(model.day_count, ex_years), dividends=jnp.array(amounts, float)
    )
    _check_cash(on_host(model.forwards), model.members)
    return model


def _check_tickers(key: str, given: Any, spots: Mapping[str, Any]) -> None:
    if given and not hasattr(given, "get"):
        raise InputError(
            f"`{key}` is {given!r}. Give a dict by ticker, such as {{{next(iter(spots))!r}: ...}}."
        )
    if strays := [ticker for ticker in given or () if ticker not in spots]:
        raise unknown(f"ticker in {key}", strays[0], spots)


@concrete_check
def _check_spots(spots: dict[str, Any]) -> None:
    if bad := [ticker for ticker, spot in spots.items() if not 0 < spot < np.inf]:
        raise InputError(f"The spot of {listing(bad)} is not a positive number. Correct it.")


@concrete_check
def _check_vols(vols: Float[ArrayLike, "..."]) -> None:
    if not np.all(np.isfinite(vols) & (np.asarray(vols) > 0)):
        raise InputError(f"Vols must be positive decimals such as 0.2, not {vols}.")


@concrete_check
def _check_cash(forwards: ForwardCurve, members: tuple[str, ...]) -> None:
    if (bad := ~np.all(np.asarray(forwards.dividends) >= 0, axis=1)).any():
        name = members[bad.argmax()]
        raise InputError(f"A dividend of {name} is not an amount of cash. Give 0 or more.")
    check_dividends(forwards, members)


def _due(ticker: str, paid: Any, day_count: DayCount) -> list[tuple[float, Any]]:
    """The dividends that are still to come, as years to the drop and cash, in order."""
    try:
        pairs = paid.items() if isinstance(paid, Mapping) else paid
        due = [
            (signed_years(when, day_count.date), float_array(amount).reshape(()))
            for when, amount in pairs
        ]
    except (TypeError, ValueError) as error:
        cause = f" {error}" if isinstance(error, InputError) else ""
        raise InputError(
            f"Give the dividends of {ticker} as pairs of an ex-date and an amount, such as "
            f"[('2027-04-03', 2.4)].{cause}"
        ) from None
    due = sorted((pair for pair in due if pair[0] > 0), key=lambda pair: pair[0])
    drops = day_count.ex_years(np.array([years for years, _ in due], float), np.zeros(0))
    return [(years, amount) for years, (_, amount) in zip(drops.tolist(), due, strict=True)]


def forward_fields(market: Market) -> dict[str, Any]:
    """The fields of a `Model` that hold a market's dates and forwards."""
    curve, day_count = market.forward_curve(), market.day_count
    tickers = (*market.members, *market.indices)
    paid = [market.dividends.get(name) for name in tickers]
    ex_years = tuple(() if row is None else tuple(map(float, row.years)) for row in paid)
    arrays = ("spots", "curve", "expiries", "yields", "tail_yields", "quanto")
    fields = {name: jax.device_put(getattr(curve, name)) for name in arrays}
    fields["foreign"] = tuple(name for name in tickers if name in market.quanto)
    if any(ex_years):
        fields["dividends"] = jax.device_put(curve.dividends)
    return fields | {"dates": Dates.of(day_count, ex_years if any(ex_years) else ())}


def lognormal_model(
    spots: Mapping[str, float],
    vols: float | Sequence[float] | Float[ArrayLike, "..."],
    correlation: float | Sequence[Sequence[float]] | Float[ArrayLike, "..."] = 0.0,
    *,
    rate: float | RateCurve = 0.0,
    yields: Mapping[str, float] | None = None,
    date: datetime.date | str | None = None,
    dividends: CashDividends | None = None,
    quanto: Mapping[str, Any] | None = None,
) -> Model:
    """Black-Scholes stocks. `vols` and a correlation matrix follow the order of `spots`.

    With cash `dividends`, written as for `build_model`, a vol is that of the forward. `quanto` is
    as there too.
    """
    require_float64()
    given = jnp.asarray(vols, float)
    if given.shape not in ((), (1,), (len(spots),)):
        raise InputError(f"The vols have the shape {given.shape}. Give one, or one for each spot.")
    flat = jnp.broadcast_to(given, len(spots))
    _check_vols(given)
    kernel = gaussian_kernel(correlation, len(spots))
    marginals = {1.0: Marginal.lognormal(flat)}
    return build_model(
        spots, marginals, kernel, rate=rate, yields=yields, date=date, dividends=dividends,
        quanto=quanto,
    )  # fmt: skip


def with_kernel(model: Model, kernel: Kernels | KernelTerm, pattern: bool | None = None) -> Model:
    """The same marginals under one other kernel, or others by expiry in years, or a model's own.

    The model's correlation pattern is kept if `pattern` is true, and by default for kernels of the
    kind that it has. They are given and not fitted, so a vega holds them, and says so.
    """
    require_model(model)
    own = model.kernels
    term = _for_members(_checked_term(kernel), len(model.members))
    if pattern is None:
        pattern = type(term.kernels) is type(own.kernels)
    if not pattern:
        term = KernelTerm(term.years, term.kernels, term.interpolation)
    elif term.pattern is None and own.pattern is not None:
        term = _with_pattern_of(own, term)
    # A matrix says how every member moves with the others.
    unknown_pairs = () if term.is_matrix else model.uncorrelated
    return dataclasses.replace(
        model, kernels=term, source=None, origin=None, uncorrelated=unknown_pairs
    )


def _checked_term(kernel: Kernels | KernelTerm) -> KernelTerm:
    """The kernels as a term structure, without the padding of one that a calibration made."""
    if not isinstance(kernel, KernelTerm):
        return kernel_term(kernel)
    years = known_value(kernel.years)
    return kernel if years is None else kernel.resized(len(np.unique(years)))


def _with_pattern_of(own: KernelTerm, term: KernelTerm) -> KernelTerm:
    """The kernels of `term` under the pattern of `own`, as that is at the nearest expiry."""
    if term.is_matrix:
        raise InputError("A full correlation matrix takes no pattern. Leave out `pattern`.")
    nearest = jnp.abs(term.years[:, None] - own.years[None, :]).argmin(axis=1)
    funds, scales = jax.tree.map(
        lambda rows: jnp.asarray(rows)[nearest], (own.fund_parameters, own.factor_scales)
    )
    if scales is not None and scales.shape[1] != (states := term.states):
        scales = jnp.repeat(scales.mean(axis=1, keepdims=True), states, axis=1)
    return dataclasses.replace(
        term, pattern=own.pattern, fund_parameters=funds, factor_scales=scales
    )


def with_interpolation(model: Model, rule: Interpolation) -> Model:
    """The same model under another rule between its kernels' expiries, for every engine.

    "copula", the default, mixes the two neighbouring copulas. "parameters" is the paper's rule,
    for the Merton kernel: each parameter is linear in time. Prices at the expiries do not change,
    so a calibrated model keeps its fit and its risk to the quotes.
    """
    require_model(model)
    if rule not in get_args(Interpolation):
        raise unknown("interpolation", rule, get_args(Interpolation))
    if rule == "parameters" and not isinstance(model.kernels.kernels, Merton):
        raise InputError(
            f"Only Merton parameters can be interpolated, and this model's kernel is "
            f"{type(model.kernels.kernels).__name__}. Calibrate with kernel='merton'."
        )
    kernels = dataclasses.replace(model.kernels, interpolation=rule)
    return dataclasses.replace(model, kernels=kernels)


def kernel_term(kernel: Kernels) -> KernelTerm:
    """One kernel, or kernels by expiry in years, checked and stacked into a term structure."""
    by_years = kernel if isinstance(kernel, Mapping) else {1.0: kernel}
    years = sorted(by_years)
    kernels = [by_years[expiry] for expiry in years]
    if others := [type(one).__name__ for one in kernels if not isinstance(one, Kernel)]:
        raise InputError(
            f"A model cannot take a {others[0]} as its kernel. Give an elv.Kernel, such as "
            "elv.Gaussian(0.5)."
        )
    if len({type(one) for one in kernels}) != 1:
        raise InputError("Give at least one kernel, and kernels of one kind for all expiries.")
    for one in kernels:
        one.check()
    if mertons := [one for one in kernels if isinstance(one, Merton)]:
        terms = max(one.terms for one in mertons)
        kernels = [dataclasses.replace(one, terms=terms) for one in mertons]
    # A list in one of these kernels is one array, whose entries must not be stacked apart.
    listed = isinstance(kernels[0], Regimes | MatrixGaussian)
    stacked = jax.tree.map(
        lambda *leaves: jnp.array(leaves, float),
        *kernels,
        is_leaf=lambda part: listed and isinstance(part, list | tuple),
    )
    return KernelTerm(jnp.array(years, float), stacked)


def _for_members(term: KernelTerm, names: int) -> KernelTerm:
    """The kernels, once a correlation matrix among them is known to suit this many names."""
    if isinstance(term.kernels, MatrixGaussian):
        expiries, *shape = term.kernels.correlation.shape
        if shape != [names, names]:
            raise InputError(f"The correlation matrix is {tuple(shape)}; give {names} by {names}.")
        if expiries > 1:
            raise InputError("A correlation matrix cannot change with the expiry. Give just one.")
    return term
