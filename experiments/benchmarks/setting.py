"""What the groups of benchmarks share."""

import functools
from dataclasses import dataclass
from pathlib import Path

import elvjax as elv


@dataclass(frozen=True)
class Setting:
    """`unit` is Q in seconds. Without the folder `data`, a synthetic market stands for the Dow."""

    unit: float
    data: Path | None

    @property
    def dow(self) -> Path | None:
        return self.data and self.data / "dow_2021-12-08"

    @functools.cached_property
    def market(self) -> elv.Market:
        if self.dow is None:
            return elv.synthetic_market()
        return elv.read_market(self.dow / "quotes.csv", self.dow / "weights.csv", "DJX", rate=0)

    @functools.cached_property
    def model(self) -> elv.Model:
        return elv.calibrate(self.market).model

    @property
    def index(self) -> str:
        return next(iter(self.market.indices))

    @property
    def five(self) -> dict[str, float]:
        return dict.fromkeys(self.market.members[:5], 1.0)
