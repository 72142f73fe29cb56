"""python -m paper_repro --out DIR [--dow DIR] [--only table_5 figure_7 ...]"""

import argparse
import shlex
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax

import elvjax as elv
from paper_repro import (
    dow_figures,
    dow_tables,
    example_tables,
    exotics,
    heston_figures,
    kernel_figures,
)
from paper_repro.assumptions import Assumptions
from paper_repro.dow import Dow
from paper_repro.dow_files import HOW_TO_GET, INDEX, read_dow, save_dow
from paper_repro.page import label, page, part, parts_of
from paper_repro.results import Result

STANDALONE = (
    example_tables.table_1,
    example_tables.table_2,
    example_tables.table_3,
    example_tables.table_4,
    example_tables.table_5,
    example_tables.table_6,
    heston_figures.figure_2,
    heston_figures.figure_3,
    kernel_figures.figure_4,
    kernel_figures.figure_5,
    kernel_figures.figure_6,
    kernel_figures.figure_7,
)
ON_THE_DOW = (
    dow_tables.table_7,
    dow_tables.table_8,
    exotics.table_9,
    dow_tables.index_errors,
    dow_figures.figure_1,
    dow_figures.figure_8,
    dow_figures.figure_9,
    dow_figures.figure_10,
    exotics.figure_11,
)
SMALL_PATHS = {"table_5": 2**15, "table_8": 2**14, "figure_2": 5_000}


def _page_order(name: str) -> tuple[int, int]:
    kind, _, number = name.partition("_")
    return ["table", "index", "figure"].index(kind), int(number) if number.isdigit() else 0


NAMES = sorted((work.__name__ for work in STANDALONE + ON_THE_DOW), key=_page_order)


def reproduce(
    out: Path,
    dow: Path | None = None,
    only: Sequence[str] = (),
    small: bool = False,
    assumed: Assumptions | None = None,
) -> dict[str, Result]:
    """Write the chosen tables and figures, or all that the data allow, and put them on the page.

    What an earlier run put there stays, unless it is made again.
    """
    works: dict[str, Callable[..., Result]] = {work.__name__: work for work in STANDALONE}
    works["table_5"] = partial(example_tables.table_5, assumed=assumed)
    if dow is not None:
        quotes = Dow(read_dow(dow), assumed)
        works |= {work.__name__: partial(work, quotes) for work in ON_THE_DOW}
    wanted = [name for name in NAMES if name in (only or NAMES)]
    if not works.keys() & set(wanted):
        raise elv.InputError(*_left_out(wanted))
    out.mkdir(parents=True, exist_ok=True)
    file, results = out / "index.html", {}
    parts = parts_of(file.read_text("utf-8", "replace")) if file.exists() else {}
    for name in filter(works.__contains__, wanted):
        start, is_noisy = time.perf_counter(), small and name in SMALL_PATHS
        result = works[name](SMALL_PATHS[name]) if is_noisy else works[name]()
        if is_noisy:
            result = replace(result, notes=f"{result.notes} This small run's figures are noisy.")
        result.write(out / name)
        results[name], parts[name] = result, part(name, result)
        print(
            f"{label(name):13}{result.verdict:17}{time.perf_counter() - start:5.1f} s", flush=True
        )
    remarks = _left_out([name for name in wanted if name not in parts])
    file.write_text(page([parts[name] for name in NAMES if name in parts], remarks), "utf-8")
    print(*_left_out([name for name in wanted if name not in works]), f"Open {file}", sep="\n")
    return results


def _left_out(names: Sequence[str]) -> list[str]:
    return [f"Left out for want of --dow: {', '.join(map(label, names))}. {HOW_TO_GET}"][
        : len(names)
    ]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m paper_repro", description="Recompute the paper's tables and figures."
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write")
    parser.add_argument("--dow", type=Path, metavar="DIR", help=HOW_TO_GET)
    parser.add_argument(
        "--save-dow", type=Path, metavar="DIR", help="write those quotes as files that elvjax reads"
    )
    parser.add_argument(
        "--only", nargs="+", choices=NAMES, default=(), metavar="PART", help=", ".join(NAMES)
    )
    parser.add_argument("--small", action="store_true", help="few Monte Carlo paths: a quick look")
    Assumptions.add_flags(parser)
    options = parser.parse_args(arguments)
    if not (options.out or options.save_dow):
        parser.error("give --out for the tables, or --save-dow for the quotes")
    if options.save_dow and not options.dow:
        parser.error(f"--save-dow needs --dow. {HOW_TO_GET}")
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    try:
        assumed = Assumptions.of(options)
        if options.save_dow:
            quotes, weights = save_dow(options.dow, options.save_dow)
            flags = [
                "--weights",
                str(weights),
                "--index",
                INDEX,
                "--rate",
                "0",
                "--out",
                "dow.json",
            ]
            print("Next:", shlex.join(["elvjax", "calibrate", str(quotes), *flags]))
        if options.out:
            reproduce(options.out, options.dow, options.only, options.small, assumed)
    except elv.InputError as error:
        print(error, file=sys.stderr)
        return 2
    except OSError as error:
        print(f"Cannot write: {error}. Choose another folder.", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
