"""The model file's records with their bounds, which msgspec checks, and checks of their shapes."""

import datetime
from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, Struct

from elvjax.errors import listing

Record = TypeVar("Record")

Number = Annotated[float, Meta(ge=-1e100, le=1e100)]
Positive = Annotated[float, Meta(ge=1e-100, le=1e100)]
Unsigned = Annotated[float, Meta(ge=0, le=1e100)]
Share = Annotated[float, Meta(ge=0, le=1)]
Correlation = Annotated[float, Meta(ge=-1, le=1)]
# Rounding may carry an entry of a matrix or of a unit vector past 1.
Entry = Annotated[float, Meta(ge=-1.01, le=1.01)]
Years = Annotated[float, Meta(ge=1e-12, le=1e6)]
Rate = Annotated[float, Meta(ge=-1e6, le=1e6)]
Place = Annotated[int, Meta(ge=0, le=10**9)]
Count = Annotated[int, Meta(ge=1, le=10**9)]
NO_SPREAD = -1.0
Side = Annotated[float, Meta(ge=NO_SPREAD, le=1e100)]


class Rates(Struct):
    years: list[Years]
    rates: list[Rate]


class Yields(Struct):
    years: list[list[Years]]
    rates: list[list[Rate]]


class Dividends(Struct):
    years: list[Years]
    amounts: list[Unsigned]


class Marginals(Struct):
    years: list[list[Years]]
    log_slopes: list[list[list[Annotated[float, Meta(ge=-300, le=30)]]]]


class Foreign(Struct):
    rate: Rate
    fx_vol: Share
    fx_correlation: Correlation


class Pattern(Struct):
    betas: list[Annotated[float, Meta(ge=-100, le=100)]]
    residuals: list[list[Correlation]]
    directions: list[list[Entry]] | None
    strengths: list[list[Annotated[float, Meta(ge=-50, le=50)]]] | None
    scales: list[list[list[Share]]] | None


class Kernels(Struct):
    """`parameters` are checked by the kind of kernel."""

    kind: str
    interpolation: Literal["copula", "parameters"]
    years: list[Years]
    parameters: dict[str, Any]
    states: Annotated[int, Meta(ge=1, le=10**4)]
    pattern: Pattern | None


class Settings(Struct):
    smile: str
    kernel: str
    objective: Literal["quotes", "moments", "own"]
    nodes: Annotated[int, Meta(ge=0, le=100)]


class Unconverged(Struct):
    smiles: list[Place]
    kernels: list[Place]


class KernelStart(Struct):
    values: list[Number]
    free: list[Literal[0, 1]]


class Slices(Struct):
    tickers: list[str]
    expiries: list[str]
    counts: list[Count]
    years: list[Years]
    forwards: list[Positive]
    scatters: list[Unsigned]
    parameters: list[list[Number]]


class Quotes(Struct):
    strikes: list[Positive]
    vols: list[Positive]
    bid_vols: list[Side]
    ask_vols: list[Side]
    filled: list[Place]


class Finding(Struct):
    verdict: Literal["doubtful", "bad"]
    message: str
    tickers: list[str]
    after: Unsigned


class Source(Struct):
    settings: Settings
    unconverged: Unconverged
    kernel_start: KernelStart | None
    kernel_parameters: list[list[Number]]
    slices: Slices
    quotes: Quotes
    findings: list[Finding] | None


class ModelFile(Struct):
    date: datetime.date | None
    time: Annotated[datetime.time, Meta(tz=False)] | None
    expiry_times: list[Annotated[datetime.datetime, Meta(tz=False)]]
    members: Annotated[list[str], Meta(min_length=1)]
    indices: list[str]
    spots: list[Positive]
    index_members: list[Annotated[list[Place], Meta(min_length=1)]]
    index_weights: list[list[Number]]
    rates: Rates
    yields: Yields
    tail_yields: list[Rate] | None
    dividends: list[Dividends] | None
    kernels: Kernels
    marginals: Marginals
    index_marginals: Marginals | None
    quanto: dict[str, Foreign]
    outsiders: list[str]
    uncorrelated: list[str]
    source: Source | None


class Damage(ValueError):
    """What is wrong with a document, and at which key."""


def checked(value: Any, kind: type[Record] | Any, key: str = "") -> Record:
    """A decoded value as a record of this type. `key` is its place in the document."""
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        fault, _, place = str(error).partition(" - at `$")
        raise damage(f"{key}{place[:-1]}".lstrip("."), f"is wrong. {fault}") from None


def damage(key: str, fault: str) -> Damage:
    return Damage(f"`{key or 'the top level'}` {fault}")


def shaped(key: str, values: Sequence[Any], *shape: int | None) -> np.ndarray:
    """Lists of numbers as an array of this shape, in which None is any length but 0."""
    try:
        array = np.asarray(values, float)
    except ValueError:
        raise damage(key, "has rows of unequal lengths") from None
    if array.size == 0 and 0 in shape:
        return np.zeros([size or 0 for size in shape])
    sizes = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or not all(
        size == (wanted or size) > 0 and wanted != 0 for size, wanted in sizes
    ):
        needed = ["any" if size is None else size for size in shape]
        raise damage(key, f"has the shape {list(array.shape)}, not [{listing(needed)}]")
    return array


def rising(key: str, values: Sequence[Any], *shape: int | None) -> np.ndarray:
    """As `shaped`, for numbers that rise along the last axis. The last may repeat, as padding."""
    array = shaped(key, values, *shape)
    steps = np.diff(array, prepend=-np.inf)
    if not ((steps > 0) | ((steps == 0) & (array == array[..., -1:]))).all():
        raise damage(key, "must have each number above the one before it")
    return array


def marked(key: str, places: Sequence[int], size: int) -> np.ndarray:
    """A mask of this size, which is true at the listed places."""
    if max(places, default=-1) >= size:
        raise damage(key, f"must list places from 0 to {size - 1}")
    return np.isin(np.arange(size), places)


def counted(key: str, items: list[Record], count: int) -> list[Record]:
    if len(items) != count:
        raise damage(key, f"has {len(items)} entries, not {count}")
    return items
