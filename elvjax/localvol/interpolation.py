"""The choice of rule between a model's expiries, which shapes its local volatility."""

import dataclasses
from typing import get_args

from elvjax.errors import InputError, unknown
from elvjax.kernels.copula import Interpolation
from elvjax.kernels.merton import Merton
from elvjax.model.model import Model


def with_interpolation(model: Model, rule: Interpolation) -> Model:
    """The same model under another rule between its kernels' expiries, for every engine.

    "copula", the default, mixes the two neighbouring copulas. "parameters" is the paper's rule,
    for the Merton kernel: each parameter is linear in time. Prices at the expiries do not change,
    so a calibrated model keeps its fit and its risk to the quotes.
    """
    if rule not in get_args(Interpolation):
        raise unknown("interpolation", rule, get_args(Interpolation))
    if rule == "parameters" and not isinstance(model.kernels.kernels, Merton):
        raise InputError(
            f"Only Merton parameters can be interpolated, and this model's kernel is "
            f"{type(model.kernels.kernels).__name__}. Calibrate with kernel='merton'."
        )
    kernels = dataclasses.replace(model.kernels, interpolation=rule)
    return dataclasses.replace(model, kernels=kernels)
