"""Time elvjax and its peers in one run, and print a table with each row beside its target.

    python -m experiments.benchmarks [--data DIR] [GROUP ...]

Each group runs in a process of its own with no compilation cache, so that its first calls and its
peak memory are its own. Run nothing else meanwhile.
"""

import argparse
import multiprocessing
import os
import platform
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import jax

import elvjax as elv
from experiments.benchmarks import commands, exotics, lognormal, main_job, scaling, worst_of
from experiments.benchmarks.measure import Row
from experiments.benchmarks.setting import Setting

GROUPS: dict[str, Callable[[Setting], Iterable[Row]]] = {
    "main": main_job.rows,
    "training": main_job.training_rows,
    "vmap": main_job.batch_rows,
    "floors": main_job.floor_rows,
    "smiles": main_job.smile_rows,
    "files": main_job.file_rows,
    "lognormal": lognormal.rows,
    "exotics": exotics.rows,
    "worst-of": worst_of.rows,
    "books": scaling.book_rows,
    "names": scaling.name_rows,
    "commands": commands.rows,
    "readme": commands.readme_rows,
    "sp500": commands.sp500_rows,
}
_UNIT_TIMINGS = 12
_HEADINGS = ("Work", "Time", "First call", "Cores", "Error", "Measured", "Target")


def show(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def show_row(row: Row) -> None:
    def duration(seconds: float | None) -> str:
        if seconds is None:
            return ""
        return f"{seconds:,.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"

    seconds, first, cores, _ = row.timing
    verdict = "" if row.met is None else ": met" if row.met else ": **missed**"
    times = (duration(seconds), duration(first), "" if cores is None else f"{cores:.1f}")
    show((row.work, *times, row.error, row.measured, (row.target + verdict).lstrip(": ")))


def run_group(name: str, setting: Setting) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", elv.ElvWarning)
    for row in GROUPS[name](setting):
        show_row(row)
    show([f"*Peak memory of `{name}`: {scaling.peak_megabytes():,.0f} MB*", *[""] * 6])


def main() -> None:
    parser = argparse.ArgumentParser(description="Time elvjax and its peers.")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--data", type=Path, help="a folder with the Dow, DIA and S&P 500 quotes")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - GROUPS.keys():
        parser.error(f"choose groups among {', '.join(GROUPS)}, not {', '.join(unknown)}")

    market = "the Dow" if arguments.data else "a synthetic market"
    print(f"{platform.machine()}, {os.cpu_count()} cores, jax {jax.__version__}, {market}\n")
    show(_HEADINGS)
    show(["---"] * len(_HEADINGS))
    # A slow spell of a shared machine would inflate the unit, and flatter every row.
    unit = min((lognormal.unit() for _ in range(_UNIT_TIMINGS)), key=lambda row: row.timing.seconds)
    show_row(unit)
    for name in arguments.groups or GROUPS:
        setting = Setting(unit.timing.seconds, arguments.data)
        process = multiprocessing.get_context("spawn").Process(
            target=run_group, args=(name, setting)
        )
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"The group {name} failed.")
