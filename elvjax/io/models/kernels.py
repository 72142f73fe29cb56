"""The kernels of a model file."""

import dataclasses
from typing import Any

import numpy as np

from elvjax.errors import InputError, listing
from elvjax.io.models.document import (
    Correlation,
    Entry,
    Kernels,
    Number,
    Pattern,
    Positive,
    Share,
    Unsigned,
    Years,
    checked,
    damage,
    rising,
    shaped,
)
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.correlation import valid_correlation
from elvjax.kernels.gaussian import Gaussian, MatrixGaussian
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.merton import Merton
from elvjax.kernels.pattern import FactorPattern
from elvjax.kernels.regimes import Regimes
from elvjax.kernels.stochastic_vol import StochasticVol

# Each kind of kernel: its class, the axes of a parameter after the expiry, and the parameters.
_KERNELS: dict[str, tuple[type[Kernel], tuple[str, ...], dict[str, Any]]] = {
    "gaussian": (Gaussian, (), {"correlation": Share}),
    "gaussian-matrix": (MatrixGaussian, ("member", "member"), {"correlation": Entry}),
    "regimes": (
        Regimes,
        ("state",),
        {"probabilities": Unsigned, "shifts": Number, "widths": Positive, "correlations": Share},
    ),
    "merton": (
        Merton,
        (),
        {"vol": Positive, "correlation": Share, "intensity": Unsigned}
        | {"jump_mean": Number, "jump_vol": Number, "years": Years},
    ),
    "stochastic-vol": (
        StochasticVol,
        (),
        {"vol_of_vol": Number, "leverage": Correlation, "correlation": Share}
        | {"jump_probability": Share, "jump_mean": Number, "jump_vol": Number},
    ),
}
_MAY_BE_NULL = {"jump_probability"}


def kernels_document(term: KernelTerm) -> dict[str, Any]:
    """The `kernels` key of a model file."""
    kinds = {row[0]: kind for kind, row in _KERNELS.items()}
    if (kind := kinds.get(type(term.kernels))) is None:
        raise InputError(
            f"A model file cannot hold a {type(term.kernels).__name__} kernel. Give the model the "
            "same states as a Regimes kernel, with elv.with_kernel."
        )
    return {
        "kind": kind,
        "interpolation": term.interpolation,
        "years": term.years,
        "parameters": {name: getattr(term.kernels, name) for name in _KERNELS[kind][2]},
        "states": term.states,
        "pattern": term.pattern
        and {
            "betas": term.pattern.betas,
            "residuals": term.pattern.residuals,
            "directions": term.pattern.directions if term.pattern.fitted else None,
            "strengths": term.fund_parameters if term.pattern.fitted else None,
            "scales": term.factor_scales,
        },
    }


def read_kernels(saved: Kernels, names: int) -> KernelTerm:
    """The kernels of a file, checked against their kind's shapes and ranges."""
    if saved.kind not in _KERNELS:
        raise damage("kernels.kind", f"is {saved.kind[:40]!r}, not one of {listing(_KERNELS)}")
    build, axes, bounds = _KERNELS[saved.kind]
    years = rising("kernels.years", saved.years, None)
    shape = (len(years), *({"member": names, "state": saved.states}[axis] for axis in axes))
    parameters: dict[str, Any] = {}
    for name, kind in bounds.items():
        key, given = f"kernels.parameters.{name}", saved.parameters.get(name)
        for _ in shape:
            kind = list[kind]
        is_null = name in _MAY_BE_NULL and given is None and name in saved.parameters
        parameters[name] = None if is_null else shaped(key, checked(given, kind, key), *shape)
    kernels = build(**parameters | ({"terms": saved.states} if build is Merton else {}))
    if saved.interpolation == "parameters" and build is not Merton:
        raise damage("kernels.interpolation", "must be copula for this kind of kernel")
    term = KernelTerm(years, kernels, saved.interpolation)
    if term.states != saved.states:
        raise damage("kernels.states", f"is {saved.states}, but the kernel has {term.states}")
    if build is Regimes and not parameters["probabilities"].any(axis=1).all():
        raise damage("kernels.parameters.probabilities", "are all 0 at an expiry")
    for matrix in parameters["correlation"] if build is MatrixGaussian else ():
        try:
            valid_correlation(matrix)
        except InputError:
            raise damage("kernels.parameters.correlation", "is not a correlation matrix") from None
    if saved.pattern is None:
        return term
    if build is MatrixGaussian:
        raise damage("kernels.pattern", "must be null beside a full correlation matrix")
    return _with_pattern(term, saved.pattern, names)


def _with_pattern(term: KernelTerm, saved: Pattern, names: int) -> KernelTerm:
    def array(key: str, *shape: int | None) -> np.ndarray:
        return shaped(f"kernels.pattern.{key}", getattr(saved, key) or [], *shape)

    residuals, expiries = array("residuals", names, None), len(term.years)
    if np.any(np.sum(residuals**2, axis=1) > 1 + 1e-9):
        raise damage("kernels.pattern.residuals", "has a row whose squares add up to more than 1")
    width = residuals.shape[1]
    directions = array("directions", 0 if saved.directions is None else None, width)
    pattern = FactorPattern(array("betas", names), residuals, directions)
    funds = array("strengths", expiries, pattern.fitted) if pattern.fitted else None
    scales = None if saved.scales is None else array("scales", expiries, term.states, width)
    return dataclasses.replace(term, pattern=pattern, fund_parameters=funds, factor_scales=scales)
