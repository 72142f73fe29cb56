"""The kernels of a model file."""

import dataclasses
from typing import Any

import numpy as np

from elvjax.errors import InputError
from elvjax.io.models.document import ANY, POSITIVE, SHARE, UNSIGNED, YEARS, Node, Range
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.correlation import valid_correlation
from elvjax.kernels.gaussian import Gaussian, MatrixGaussian
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.merton import Merton
from elvjax.kernels.pattern import FactorPattern
from elvjax.kernels.regimes import Regimes
from elvjax.kernels.stochastic_vol import StochasticVol

# Each kind of kernel: its class, the axes of a parameter after the expiry, and the parameters.
_KERNELS: dict[str, tuple[type[Kernel], tuple[str, ...], dict[str, Range]]] = {
    "gaussian": (Gaussian, (), {"correlation": SHARE}),
    "gaussian-matrix": (MatrixGaussian, ("member", "member"), {"correlation": Range(-1.01, 1.01)}),
    "regimes": (
        Regimes,
        ("state",),
        {"probabilities": UNSIGNED, "shifts": ANY, "widths": POSITIVE, "correlations": SHARE},
    ),
    "merton": (
        Merton,
        (),
        {"vol": POSITIVE, "correlation": SHARE, "intensity": UNSIGNED}
        | {"jump_mean": ANY, "jump_vol": ANY, "years": YEARS},
    ),
    "stochastic-vol": (
        StochasticVol,
        (),
        {"vol_of_vol": ANY, "leverage": Range(-1, 1), "correlation": SHARE}
        | {"jump_probability": SHARE, "jump_mean": ANY, "jump_vol": ANY},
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


def read_kernels(node: Node, names: int) -> KernelTerm:
    """The kernels of a file, checked against their kind's shapes and ranges."""
    build, axes, ranges = _KERNELS[node["kind"].text(_KERNELS)]
    years = node["years"].rising((None,), YEARS)
    sizes = {"member": names, "state": node["states"].integers((), Range(1, 1e4))}
    shape = (len(years), *(sizes[axis] for axis in axes))
    given = node["parameters"]
    parameters: dict[str, Any] = {
        name: None
        if name in _MAY_BE_NULL and given[name].value is None
        else given[name].numbers(shape, within)
        for name, within in ranges.items()
    }
    kernels = build(**parameters | ({"terms": sizes["state"]} if build is Merton else {}))
    interpolation: Any = node["interpolation"].text(
        ("copula", "parameters") if build is Merton else ("copula",)
    )
    term = KernelTerm(years, kernels, interpolation)
    if (states := term.states) != sizes["state"]:
        raise node["states"].fault(f"is {sizes['state']}, but the kernel has {states}")
    if build is Regimes and not parameters["probabilities"].any(axis=1).all():
        raise given["probabilities"].fault("are all 0 at an expiry")
    for matrix in parameters["correlation"] if build is MatrixGaussian else ():
        try:
            valid_correlation(matrix)
        except InputError:
            raise given["correlation"].fault("is not a correlation matrix") from None
    if node["pattern"].value is None:
        return term
    if build is MatrixGaussian:
        raise node["pattern"].fault("must be null beside a full correlation matrix")
    return _with_pattern(term, node["pattern"], names, states)


def _with_pattern(term: KernelTerm, node: Node, names: int, states: int) -> KernelTerm:
    residuals = node["residuals"].numbers((names, None), Range(-1, 1))
    if np.any(np.sum(residuals**2, axis=1) > 1 + 1e-9):
        raise node["residuals"].fault("has a row whose squares add up to more than 1")
    directions, width = node["directions"], residuals.shape[1]
    pattern = FactorPattern(
        node["betas"].numbers((names,), Range(-100, 100)),
        residuals,
        np.zeros((0, width))
        if directions.value is None
        else directions.numbers((None, width), Range(-1.01, 1.01)),
    )
    shape = (len(term.years), pattern.fitted)
    fund_parameters = node["strengths"].numbers(shape, Range(-50, 50)) if pattern.fitted else None
    scales = node["scales"]
    scales = None if scales.value is None else scales.numbers((shape[0], states, width), SHARE)
    return dataclasses.replace(
        term, pattern=pattern, fund_parameters=fund_parameters, factor_scales=scales
    )
