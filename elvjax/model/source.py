"""The quotes and settings that a model was fitted to."""

from dataclasses import dataclass

import equinox as eqx
from jaxtyping import Array, Float


@dataclass(frozen=True)
class Settings:
    """The choices behind a calibration. `nodes` is 0 for the monotone collocation map."""

    smile: str = "spline"
    kernel: str = "regimes"
    objective: str = "quotes"
    nodes: int = 0


class Source(eqx.Module):
    """What the risk to each quote needs: the quotes, and the optimum that they led to.

    A slice is one ticker's quotes at one expiry. The quotes of all slices stand end to end, and
    `slices` gives each one's ticker, expiry as written, and count. Where a quote has no spread,
    its bid and ask are 0.
    """

    settings: Settings = eqx.field(static=True)
    slices: tuple[tuple[str, str, int], ...] = eqx.field(static=True)
    years: Float[Array, " slice"]
    forwards: Float[Array, " slice"]
    strikes: Float[Array, " quote"]
    vols: Float[Array, " quote"]
    bid_vols: Float[Array, " quote"]
    ask_vols: Float[Array, " quote"]
    smile_parameters: Float[Array, "slice parameter"]
    kernel_parameters: Float[Array, "expiry parameter"]
