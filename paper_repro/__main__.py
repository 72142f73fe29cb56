"""python -m paper_repro --out DIR [--dow DIR] [--only table_5 figure_7 ...]"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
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
from paper_repro.dow import HOW_TO_GET, Dow, read_dow
from paper_repro.page import label, page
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


NAMES = sorted((part.__name__ for part in STANDALONE + ON_THE_DOW), key=_page_order)


def reproduce(
    out: Path, dow: Path | None = None, only: Sequence[str] = (), small: bool = False
) -> dict[str, Result]:
    """Write the chosen tables and figures, or all that the data allow, and their page."""
    parts: dict[str, Callable[..., Result]] = {part.__name__: part for part in STANDALONE}
    if dow is not None:
        quotes = Dow(read_dow(dow))
        parts |= {part.__name__: partial(part, quotes) for part in ON_THE_DOW}
    wanted = [name for name in NAMES if name in (only or NAMES)]
    remarks = ["This small run takes few paths, so its Monte Carlo figures are noisy."] * small
    if missing := [label(name) for name in wanted if name not in parts]:
        remarks.append(f"Left out for want of --dow: {', '.join(missing)}. {HOW_TO_GET}")
        if len(missing) == len(wanted):
            raise elv.InputError(remarks[-1])
    out.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in filter(parts.__contains__, wanted):
        start = time.perf_counter()
        result = parts[name](SMALL_PATHS[name]) if small and name in SMALL_PATHS else parts[name]()
        result.write(out / name)
        results[name] = result
        print(
            f"{label(name):13}{result.verdict:17}{time.perf_counter() - start:5.1f} s", flush=True
        )
    (out / "index.html").write_text(page(results, remarks), encoding="utf-8")
    print(*remarks, f"Open {out / 'index.html'}", sep="\n")
    return results


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m paper_repro", description="Recompute the paper's tables and figures."
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    parser.add_argument("--dow", type=Path, metavar="DIR", help=HOW_TO_GET)
    parser.add_argument(
        "--only", nargs="+", choices=NAMES, default=(), metavar="PART", help=", ".join(NAMES)
    )
    parser.add_argument("--small", action="store_true", help="few Monte Carlo paths: a quick look")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    elv.enable_cache()
    try:
        reproduce(options.out, options.dow, options.only, options.small)
    except elv.InputError as error:
        print(error, file=sys.stderr)
        return 2
    except OSError as error:
        print(f"Cannot write to {options.out}: {error}. Choose another --out.", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
