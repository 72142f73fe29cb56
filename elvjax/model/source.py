"""The quotes and settings that a model was fitted to, and the optimum that they led to."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from elvjax.errors import Notice
from elvjax.kernels.template import KernelTemplate
from elvjax.market.market import Market, Slice
from elvjax.programs.guarded import Guarded
from elvjax.programs.module import Module

Verdict = Literal["good", "doubtful", "bad"]


class Finding(NamedTuple):
    """One reason against a fit, and the verdict that it alone would give.

    It touches prices on the message's tickers that expire later than `after`, in years.
    """

    verdict: Verdict
    message: Notice
    after: float


@dataclass(frozen=True)
class Settings:
    """The choices behind a calibration.

    `objective` is "quotes", "moments" or, for the user's function, "own". `nodes` is 0 for the
    monotone collocation map.
    """

    smile: str = "spline"
    kernel: str = "regimes"
    objective: str = "quotes"
    nodes: int = 0


@dataclass(frozen=True, eq=False)
class OwnObjective:
    """The user's `function`, the `market` as it was read, and the default fit's model."""

    function: Callable[[Any, Market], Any]
    market: Market
    start: Any


@dataclass(frozen=True, eq=False)
class Origin:
    """The calibration from which `trainable` made a model: its settings, and so many `expiries`.

    `model` is that calibration's, unless it was traced. In the search under a user's objective,
    `dear_methods` collects the engines but the quadrature that price its trial models.
    """

    settings: Settings
    template: KernelTemplate | None
    expiries: int
    model: Any
    dear_methods: set[str] | None = None


class Solution(NamedTuple):
    """Every slice's vols end to end, and the parameters that fit them."""

    vols: Float[Any, "*batch quote"]
    smile_parameters: Float[Any, "*batch slice smile_parameter"]
    kernel_parameters: Float[Any, "*batch expiry kernel_parameter"]


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationRecord:
    """A finished calibration in NumPy arrays. Two records are equal if their contents are.

    A slice is one ticker's quotes at one expiry. The quotes of all slices stand end to end, and
    `slices` gives each one's ticker, expiry as written, and count. Where a quote has no spread,
    its bid and ask are NaN. `template` is the user's own kernel if one was given. The searches
    for some smiles, and for some expiries' kernels, may have stopped short of an optimum. The
    user's own `objective` is not saved, so a loaded model lacks it. `findings` are the faults of
    the fit, the gravest first, or None if it was not judged.
    """

    settings: Settings
    template: KernelTemplate | None
    slices: tuple[tuple[str, str, int], ...]
    years: Float[np.ndarray, " slice"]
    forwards: Float[np.ndarray, " slice"]
    scatters: Float[np.ndarray, " slice"]
    strikes: Float[np.ndarray, " quote"]
    bid_vols: Float[np.ndarray, " quote"]
    ask_vols: Float[np.ndarray, " quote"]
    filled: Bool[np.ndarray, " quote"]
    solution: Solution
    smiles_converged: Bool[np.ndarray, " slice"]
    kernels_converged: Bool[np.ndarray, " expiry"]
    objective: OwnObjective | None = None
    findings: tuple[Finding, ...] | None = None

    @staticmethod
    def quote_fields(slices: Sequence[Slice]) -> dict[str, Any]:
        """The fields that describe these slices, apart from their vols."""
        by_quote = ("strikes", "bid_vols", "ask_vols")
        filled = [
            np.isin(part.strikes, part.filled) if part.filled else np.zeros(len(part.vols), bool)
            for part in slices
        ]
        return {
            "slices": tuple((str(part.ticker), str(part.label), len(part.vols)) for part in slices),
            "years": np.array([part.years for part in slices], float),
            "forwards": np.array([part.forward for part in slices], float),
            "filled": np.concatenate(filled),
        } | {
            key: np.concatenate([getattr(p, key) for p in slices], dtype=float) for key in by_quote
        }

    @functools.cached_property
    def quotes(self) -> list[Slice]:
        table = np.array([self.strikes, self.solution.vols, self.bid_vols, self.ask_vols])
        ends = np.cumsum([count for _, _, count in self.slices])[:-1]
        columns = zip(np.split(table, ends, axis=1), np.split(self.filled, ends), strict=True)
        rows = zip(self.slices, self.years.tolist(), self.forwards.tolist(), columns, strict=True)
        return [
            Slice(ticker, years, label, forward, *part, filled=tuple(part[0, filled].tolist()))
            for (ticker, label, _), years, forward, (part, filled) in rows
        ]

    @functools.cached_property
    def _identity(self) -> tuple:
        """The settings and a hash of all the arrays, by which records are compared."""
        values = [getattr(self, part.name) for part in dataclasses.fields(self)]
        digest = hashlib.sha256(repr((self.slices, self.findings)).encode())
        for array in jax.tree.leaves(values[3:-2]):
            digest.update(np.nan_to_num(np.asarray(array, float), nan=-1.0).tobytes())
        return (*values[:2], self.objective, digest.digest())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CalibrationRecord) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"CalibrationRecord({self.settings}, sha256={self._identity[-1].hex()})"

    def __hash__(self) -> int:
        return hash(self._identity)


class Calibration(Module):
    """What the risk to each quote needs: the quotes, and the optimum that they led to.

    The `record` is no array, so the gradient of a price in a model has nothing here that could be
    mistaken for a sensitivity. A calibration to traced vols records the market as it was read, and
    holds its own `traced` solution beside it.
    """

    guarded: Guarded[CalibrationRecord]
    traced: Solution | None

    def __init__(self, record: CalibrationRecord, traced: Solution | None = None) -> None:
        self.guarded, self.traced = Guarded(record), traced

    @property
    def record(self) -> CalibrationRecord:
        return self.guarded.value

    @property
    def settings(self) -> Settings:
        return self.record.settings

    @property
    def converged(self) -> bool:
        return bool(self.record.smiles_converged.all() and self.record.kernels_converged.all())

    @property
    def years(self) -> Float[np.ndarray, " slice"]:
        return self.record.years

    @property
    def solution(self) -> Solution:
        return self.record.solution if self.traced is None else self.traced

    @property
    def quoted_vols(self) -> Float[Any, " quote"]:
        """The vols that the model was fitted to, in the order of `quotes`."""
        return self.solution.vols

    def quotes(self) -> list[Slice]:
        """The recorded slices: members first, and each ticker's by rising expiry."""
        return self.record.quotes
