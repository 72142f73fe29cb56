"""What `elvjax inspect` says of files, damaged ones included."""

import json
import random
from pathlib import Path

import numpy as np

from elvjax.cli.inspect import inspect_files
from tests.io.layouts import CHAINS, FUND, GRIDS, saved


def inspected(capsys, *paths):
    status = inspect_files(paths, as_json=True)
    return status, json.loads(capsys.readouterr().out)


def test_inspect_tells_the_kinds_apart(tmp_path, capsys):
    files = {
        CHAINS["repeated"]: ("quotes", ["XYZ"], 2),
        FUND: ("weights", ["CASH", "NA"], 2),
        FUND.replace('"6,000,000.00"', "n/a"): ("weights", ["CASH", "NA"], 2),
        "Holdings,Ticker,% of funds*\nA Inc,A,99%\nName,Shares,Market value\nBills,5,1%": (
            "weights",
            ["A"],
            1,
        ),
        "ticker,spot\nA,5\nB,6": ("weights", ["A", "B"], 2),
        "ticker,shares,spot\nSUM,1,30\nCASH,2,55\nUSD,9,1": ("weights", ["SUM", "CASH"], 2),
        "date,K,T,R\n2026-01-02,5,6,7\n2026-01-05,5,6,8": ("history", ["K", "T", "R"], 2),
        ",K,F\nK,1,0.5\nF,0.5,1": ("correlation", ["K", "F"], 2),
        "tenor,rate\n1m,4%\n1y,4.2%": ("rates", [], 2),
        "date,days,rate\n20260710,7,4%\n20260710,365,4.2%": ("rates", [], 2),
        "Date,High,Low,Close,Dividends\n2026-07-10,6,4,5,0": ("history", ["10"], 1),
        "Date,1 Mo,1 Yr\n07/10/2026,4.1,4.2\n07/09/2026,4.1,4.3": ("rates", [], 2),
        "observation_date,DGS3MO\n2026-07-10,4.1": ("rates", [], 1),
        "scenario,spot,vol A\ncrash,-20%,5%": ("shocks", ["A"], 1),
        "name,spot,vol\ncrash,-0.2,0.05": ("shocks", [], 1),
        "product,basket,type,strike,expiry\neuropean,A,call,5,1y": ("trades", ["A"], 1),
        '[[trade]]\nproduct = "stock"\nbasket = "A"\nexpiry = 0': ("trades", ["A"], 1),
        "ticker,ex_date,amount\nA,2026-09-01,0.5": ("dividends", ["A"], 1),
        "ticker,rate,fx_vol,fx_correlation\nA,2%,8%,-0.3": ("quanto", ["A"], 1),
    }
    paths = [saved(tmp_path, text, f"{at}.csv") for at, text in enumerate(files)]
    status, report = inspected(capsys, *paths)
    assert status == 0
    assert [(f["kind"], f["tickers"], f["rows"]) for f in report["files"]] == list(files.values())


def test_inspect_reads_an_incomplete_file_and_names_the_flags(tmp_path, capsys):
    path = saved(tmp_path, "strike,vol\n90,2.5\n100,2.25")
    assert inspect_files([path]) == 0
    shown = capsys.readouterr().out
    assert all(flag in shown for flag in ("--ticker", "--expiry", "--spot", "--vol-unit"))


def test_inspect_sums_up_the_flags_of_several_files(tmp_path, capsys):
    quotes = "ticker,expiry,strike,type,price,spot\nIDX,2026-12-18,9,C,1,9\nA,2026-12-18,5,C,1,5"
    weights = saved(tmp_path, "ticker,shares,spot\nA,1,5\nB,1,4", "weights.csv")
    assert inspected(capsys, saved(tmp_path, quotes), weights)[1]["flags"] == [
        f"--weights {weights}",
        "--index IDX",
        "--proxy-missing",
        "--date YYYY-MM-DD",
        "--exercise european|american",
        "--rate RATE|FILE",
    ]


def test_inspect_reads_a_model(capsys):
    status, report = inspected(capsys, Path(__file__).parents[1] / "models/saved/model_v1.json")
    assert (status, report["files"][0]["kind"]) == (0, "model")


def test_inspect_goes_on_past_a_file_that_it_cannot_read(tmp_path, capsys):
    status, report = inspected(capsys, tmp_path / "absent.csv", saved(tmp_path, FUND))
    assert (status, len(report["files"])) == (2, 1)
    assert "absent.csv does not exist" in report["errors"][0]


def mutated(text, generator):
    debris = [*',;\t"\n\r -.%0/', "", "NaN", "1e400", "\0", "é", "call", "strike", "3m", "-1", "²"]
    for _ in range(generator.randint(1, 4)):
        at = generator.randrange(len(text) + 1)
        text = text[:at] + generator.choice(debris) + text[at + generator.choice([0, 1, 3, 30]) :]
    return text


def test_no_damaged_file_ends_in_a_traceback(tmp_path, capsys):
    generator, texts = random.Random(0), [*CHAINS.values(), *GRIDS, FUND]
    paths = (saved(tmp_path, mutated(generator.choice(texts), generator)) for _ in range(1000))
    statuses = [inspected(capsys, path)[0] for path in paths]
    assert set(statuses) == {0, 2}
    assert np.mean(statuses) < 1.8
