"""A calibration's result."""

import functools
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from elvjax.calibration.parameter_errors import ParameterErrors, parameter_errors
from elvjax.calibration.scores import Score, SliceFit
from elvjax.errors import InputError
from elvjax.market.market import Market
from elvjax.model.model import Model
from elvjax.model.source import Settings, Verdict
from elvjax.printing import Column, Tabular

GOOD = "Every smile follows its quotes, every search converged, and no calendar arbitrage is left."


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabular):
    """Holds a calibrated model and how well it fits. It prints as a verdict and a table of errors.

    `indices` and `members` have a `SliceFit` for each ticker and expiry. `warnings` are sorted by
    the share of the index's value that they concern, the largest first.
    """

    model: Model
    market: Market
    indices: tuple[SliceFit, ...]
    members: tuple[SliceFit, ...]
    warnings: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """Whether every search, for smiles and for kernels, ended at an optimum."""
        return all(part.converged for part in self.indices + self.members)

    @property
    def losses(self) -> dict[str, Float[np.ndarray, " step"]]:
        """Return the loss at each step of each kernel's search, keyed by names such as "DJX 1y".

        The loss is half the sum of squared residuals, which by default are mainly weighted errors
        in vol. It jumps where a search starts anew. The result is empty without an index.
        """
        return {part.name: part.losses for part in self.indices if part.losses is not None}

    @functools.cached_property
    def parameter_errors(self) -> ParameterErrors:
        """Return each fitted kernel parameter's standard error, from the spreads and the prior.

        They are worked out when first read, from 128 refits or, in a large market, to first order.
        """
        return parameter_errors(self.model)

    @property
    def verdict(self) -> Verdict:
        """Return "good" if there are no `reasons` against the fit, else "doubtful" or "bad"."""
        return self.model.verdict or "good"

    @property
    def reasons(self) -> tuple[str, ...]:
        """Return a message for each fault of the fit, the gravest first. A good fit has none."""
        return tuple(finding.message for finding in self.model.findings or ())

    @property
    def _settings(self) -> Settings:
        assert self.model.source is not None
        return self.model.source.settings

    def summary(self) -> str:
        """Return one line with the number of members and the kinds of smile, kernel and fit."""
        settings = self._settings
        outsiders = len(self.model.outsiders)
        line = f"{len(self.model.members) - outsiders} members, "
        line += f"{outsiders} in no weights file, " * bool(outsiders)
        line += f"{settings.smile} smiles, {settings.kernel} kernel"
        goal = (
            "your objective" if settings.objective == "own" else f"the index's {settings.objective}"
        )
        line += f" fitted to {goal}" if self.indices else ""
        if self.model.kernels.pattern is not None:
            line += ", with a correlation pattern"
        return line

    def caption(self) -> str:
        """Return the text printed above the table: the verdict, its reasons and the summary."""
        reasons = [
            textwrap.fill(reason, 100, initial_indent="- ", subsequent_indent="  ")
            for reason in self.reasons or [GOOD]
        ]
        units = "Errors are in vol: 1.00% is one vol point."
        return "\n".join([f"Verdict: {self.verdict}", *reasons, "", self.summary(), units])

    def columns(self) -> list[Column]:
        """Return the error table's columns, with a row per index expiry and one for all members."""
        groups = [(p.quotes.ticker, p.quotes.label, [p]) for p in self.indices]
        members = [part for part in self.members if part.quotes.ticker not in self.model.outsiders]
        tickers, expiries, parts = zip(*groups, ("members", "all", members), strict=True)
        scores = [Score.of(group) for group in parts]
        return [
            Column("ticker", tickers),
            Column("expiry", expiries),
            Column("quotes", [score.quotes for score in scores], "d"),
            Column("rms", [score.rms for score in scores], ".3%"),
            Column("worst", [score.worst for score in scores], ".3%"),
            Column("inside spread", [score.share_inside for score in scores], ".1%"),
            Column("beyond spread", [s.rms_miss if s.spreads else None for s in scores], ".3%"),
            Column("forward basis", [group[0].basis for group in parts], "z.2%"),
            Column("converged", [all(fit.converged for fit in group) for group in parts]),
        ]


class TracedFit(Fit):
    """Holds a fit to vols that `jit`, `grad` or `vmap` is tracing: a model, but no scores.

    Reading its scores or verdict is an `InputError`. `converged` is a traced boolean, and
    `warnings` are those of the market before its vols were replaced.
    """

    def __init__(
        self, model: Model, market: Market, warnings: tuple[str, ...], converged: Any
    ) -> None:
        vars(self).update(model=model, market=market, warnings=warnings, _converged=converged)

    @property
    def converged(self) -> Any:
        return vars(self)["_converged"]

    def _no_scores(self) -> Any:
        raise InputError(
            "A fit's scores and verdict cannot be made under jit, grad or vmap. Use fit.model and "
            "fit.converged there, and calibrate outside the transform for the rest."
        )

    indices = members = verdict = reasons = property(_no_scores)  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]

    def __repr__(self) -> str:
        return f"Fit({self.model!r}, traced)"


class BadFit(InputError):
    """The default model does not fit the quotes. `fit` holds the best that was found."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(
            f"The fit is bad. {fit.reasons[0]} To keep it all the same, give --accept-bad-fit."
        )
        self.fit = fit

    def __reduce__(self) -> tuple:
        return InputError, self.args
