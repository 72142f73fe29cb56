"""The paper's Dow quotes: read from their public repository, and saved for the commands."""

import contextlib
import csv
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import elvjax as elv
from paper_repro import five_stocks

INDEX = "DJX"
EXPIRIES = {"1m": 1 / 12, "2m": 2 / 12, "3m": 0.25, "6m": 0.5, "1y": 1.0, "18m": 1.5, "2y": 2.0}
HOW_TO_GET = (
    "The Dow quotes are not shipped. Clone https://github.com/NFZaugg/BasketOptionsRearrangement "
    "(BSD 3-Clause, Nicola Zaugg) and pass its folder as --dow; or pass a folder that holds "
    f"quotes.csv and weights.csv, with the index as {INDEX}."
)
_SOURCE_ROWS = {"spotPrices.csv": 30, "vol_index.csv": 7, "vol_members.csv": 210, "bidask.csv": 10}


def read_dow(folder: str | os.PathLike) -> elv.Market:
    """Return the Dow of 8 December 2021 from a clone of its repository, or `save_dow`'s files."""
    with _our_files(Path(folder).expanduser()) as files:
        return _checked(elv.read_market(*files, INDEX, rate=0))


def save_dow(folder: str | os.PathLike, out: str | os.PathLike) -> list[Path]:
    """Write the quotes of `folder` as quotes.csv and weights.csv in `out`, and return their paths.

    A file that is there already with other contents is an error, and then neither is written.
    """
    with _our_files(Path(folder).expanduser()) as files:
        _checked(elv.read_market(*files, INDEX, rate=0))
        contents = {Path(out).expanduser() / file.name: file.read_bytes() for file in files}
    for path, data in contents.items():
        if path.exists() and path.read_bytes() != data:
            raise elv.InputError(f"{path} exists, and holds something else. Name another folder.")
    for path, data in contents.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return list(contents)


@contextlib.contextmanager
def _our_files(folder: Path) -> Iterator[tuple[Path, Path]]:
    """The quotes and the weights in our layout: the folder's own, or made from the repository's."""
    for place in (folder, folder / "data"):
        if (place / "quotes.csv").is_file():
            yield place / "quotes.csv", place / "weights.csv"
            return
        if any((place / name).is_file() for name in _SOURCE_ROWS):
            with tempfile.TemporaryDirectory() as scratch:
                _convert(place, Path(scratch))
                yield Path(scratch) / "quotes.csv", Path(scratch) / "weights.csv"
            return
    raise elv.InputError(f"{folder} holds neither quotes.csv nor vol_members.csv. {HOW_TO_GET}")


def _checked(market: elv.Market) -> elv.Market:
    quoted = {(part.ticker, round(part.years, 6)) for part in market.slices}
    for ticker in dict.fromkeys([*five_stocks.NAMES, *market.spots]):
        for label, years in EXPIRIES.items():
            if (ticker, round(years, 6)) not in quoted:
                raise elv.InputError(f"The Dow quotes lack {ticker} at {label}. {HOW_TO_GET}")
    return market


def _numbers(path: Path) -> np.ndarray:
    shape = _SOURCE_ROWS[path.name], 1 if path.name == "spotPrices.csv" else len(five_stocks.LEVELS)
    try:
        numbers = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise elv.InputError(f"Cannot read {path}: {error} {HOW_TO_GET}") from error
    if numbers.shape != shape:
        raise elv.InputError(
            f"{path} has {numbers.shape} rows and columns below its header, not {shape}. "
            + HOW_TO_GET
        )
    return numbers


def _convert(source: Path, target: Path) -> None:
    """The source has no tickers. Its first five stocks are those of the paper's Table 1."""
    spots, index, members, spreads = (_numbers(source / name) for name in _SOURCE_ROWS)
    names = five_stocks.NAMES + [f"M{number:02}" for number in range(6, 31)]
    # Asks come first, and both start at three months.
    sides = {label: (spreads[5 + n], spreads[n]) for n, label in enumerate(list(EXPIRIES)[2:])}
    smiles = [(ticker, label) for ticker in [INDEX, *names] for label in EXPIRIES]
    quotes: list[list] = [["ticker", "expiry", "moneyness", "vol", "bid_vol", "ask_vol"]]
    for (ticker, label), vols in zip(smiles, np.vstack([index, members]), strict=True):
        blank = [""] * len(vols)
        spread = sides[label] if ticker == INDEX and label in sides else (blank, blank)
        quotes += [
            [ticker, label, *row] for row in zip(five_stocks.LEVELS, vols, *spread, strict=True)
        ]
    weights: list[list] = [["ticker", "shares", "spot"]]
    weights += [
        [name, five_stocks.SHARES, spot] for name, spot in zip(names, spots[:, 0], strict=True)
    ]
    for name, rows in (("quotes.csv", quotes), ("weights.csv", weights)):
        with (target / name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
