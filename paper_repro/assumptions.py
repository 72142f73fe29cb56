"""What the paper leaves unsaid, and what we take it to be. Each field is a flag of the command."""

import argparse
import dataclasses
from typing import Any

import elvjax as elv


def _assumed(default: Any, meaning: str) -> Any:
    return dataclasses.field(default=default, metadata={"help": meaning})


@dataclasses.dataclass(frozen=True)
class Assumptions:
    """The defaults were chosen before any comparison with the print, and are not tuned to it."""

    base_vol: float = _assumed(0.1, "the kernel's vol in Table 5, but for the rows that set it")
    polynomial: str = _assumed("straight", "Tables 5 and 8 beyond the end nodes: straight or bare")
    density_reach: float = _assumed(3.0, "Table 8's index is integrated to this multiple of spot")
    asian_years: float = _assumed(2.0, "the expiry of Table 9's Asian")
    fixings: int = _assumed(24, "the number of its evenly spaced fixings")
    barrier_years: float = _assumed(2.0, "the expiry of Table 9's barrier")
    monitoring: str = _assumed("continuous", "its looks: continuous, daily or a count")
    no_jump_correlation: str = _assumed(
        "at-the-money",
        "without jumps: at-the-money, which meets the index there; table-7; or a number",
    )

    def __post_init__(self) -> None:
        if self.polynomial not in ("straight", "bare"):
            raise elv.InputError(f"--polynomial is {self.polynomial}. Give straight or bare.")
        elv.terms.monitoring(self.monitoring)
        elv.terms.schedule("--fixings", self.fixings)
        if self.no_jump_correlation not in ("at-the-money", "table-7"):
            share = elv.terms.share("--no-jump-correlation", self.no_jump_correlation)
            object.__setattr__(self, "no_jump_correlation", str(share))
        for name in ("base_vol", "asian_years", "barrier_years"):
            elv.terms.number(_flag(name), getattr(self, name), least=0.001)
        elv.terms.number("--density-reach", self.density_reach, least=1.0)

    @staticmethod
    def add_flags(parser: argparse.ArgumentParser) -> None:
        group = parser.add_argument_group("what the paper leaves unsaid")
        for field in dataclasses.fields(Assumptions):
            meaning = f"{field.metadata['help']} (%(default)s)"
            kind: Any = field.type
            group.add_argument(_flag(field.name), type=kind, default=field.default, help=meaning)

    @staticmethod
    def of(options: argparse.Namespace) -> "Assumptions":
        names = (field.name for field in dataclasses.fields(Assumptions))
        return Assumptions(**{name: getattr(options, name) for name in names})


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
