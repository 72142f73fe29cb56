import csv
import re

import numpy as np
import pytest

import elvjax as elv
from paper_repro import __main__ as command
from paper_repro import dow_tables, example_tables, five_stocks, read_dow, save_dow
from paper_repro.assumptions import Assumptions
from paper_repro.dow import Dow
from paper_repro.exotics import option
from paper_repro.results import Check, Grid, Result, against_print, gap, printed


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    return out, command.reproduce(out, small=True)


@pytest.mark.slow
def test_the_small_run_writes_every_part_and_names_the_rest(run):
    out, results = run
    page = (out / "index.html").read_text("utf-8")
    assert "Left out for want of --dow: Table 7, Table 8, Table 9" in page
    assert len(results) == len(command.STANDALONE)
    for name, result in results.items():
        (link,) = re.findall(rf'"({name}\.\w+)"', page)
        assert (out / link).stat().st_size > 100
        for panel in result.figure.axes if result.figure else ():
            assert panel.get_xlabel() and panel.get_ylabel() and panel.get_legend()
            assert all(np.isfinite(line.get_ydata()).all() for line in panel.lines)
    with (out / "table_2.csv").open() as file:
        alpha = list(csv.DictReader(file))[1]
    assert [alpha[key] for key in ("row", "column", "printed")] == ["UNH", "alpha", "0.52"]
    assert float(alpha["ours"]) == pytest.approx(0.52, abs=0.011)


@pytest.mark.slow
def test_tables_2_to_4_and_the_figures_bear_the_paper_out(run):
    """The tables' bounds are what an independent recomputation found."""

    def miss(table, rows=slice(None), columns=()):
        result = run[1][f"table_{table}"]
        return gap(result.ours, result.theirs, result.theirs.rows[rows], columns)

    assert miss(2) <= 0.011
    assert np.abs(five_stocks.sabr_vols() - printed(1).array()[:, 1:]).max() <= 0.056
    assert miss(3, slice(2)) <= 0.0005 and miss(3, slice(2, 3)) <= 0.0006
    for node, bound in enumerate([0.023, 0.006, 0.002, 0.001, 0.001, 0.003, 0.007], start=1):
        assert miss(3, slice(3, None), [f"k={node}"]) <= bound
    assert miss(4, slice(0, None, 3)) <= 0.1 and miss(4, slice(1, None, 3)) <= 0.2
    assert run[1]["table_4"].checks[0].measured <= 0.18
    checks = [c for name, result in run[1].items() if "figure" in name for c in result.checks]
    assert len(checks) > 6
    assert [check for check in checks if not check.holds] == []


@pytest.mark.optimised
def test_table_5():
    table = example_tables.table_5(2**18)
    assert gap(table.ours, table.theirs, columns=["proxy deviation"]) <= 0.2
    assert gap(table.ours, table.theirs, columns=["proxy ratio"], percent=True) <= 3
    corrected, sampled = table.ours.array(["base"], ["corrected ratio", "mc ratio"])[0]
    assert corrected == pytest.approx(sampled, rel=0.01)
    assert [check.holds for check in table.checks] == [True, True, False, False]
    # The print's Monte Carlo is noisy. One standard error on 50,000 paths is 0.1 in the deviation,
    # and three times that share of it in the ratio.
    assert gap(table.ours, table.theirs, columns=["mc deviation"]) < 0.1
    assert gap(table.ours, table.theirs, columns=["mc ratio"], percent=True) < 1.07


@pytest.fixture(scope="module")
def dow(data):
    return Dow(read_dow(data / "dow_2021-12-08"))


@pytest.mark.slow
def test_the_papers_method_matches_the_indexs_deviation(dow):
    misses = dow_tables.table_7(dow).ours.array(columns=["deviation miss (%)"])
    assert misses.shape == (7, 1)
    assert np.abs(misses).max() < 0.5


def test_table_8(dow):
    table = dow_tables.table_8(dow, 2**14)
    for name, bound in {"index": 1.45, "mc": 3.2, "proxy": 3.2}.items():
        assert gap(table.ours, table.theirs, (), [f"{name} deviation"], percent=True) <= bound
    assert len(table.checks) == len(table.theirs.columns)
    assert table.verdict == "differs in part"


def test_pitfall_a_limit_is_the_prints_rounding_and_its_sampling_error():
    theirs = printed(2)

    def check(shift, noise=None):
        ours = Grid({place: value + shift for place, value in theirs.cells.items()})
        return against_print("all", ours, theirs, noise=noise)

    assert check(0.004).holds and check(0.004).limit == pytest.approx(0.005)
    assert not check(0.0107).holds
    assert check(0.0107, Grid(dict.fromkeys(theirs.cells, 0.002))).holds


def test_pitfall_one_part_updates_an_earlier_page(tmp_path):
    page = tmp_path / "index.html"
    command.reproduce(tmp_path, only=["table_1", "table_2"])
    whole = page.read_text("utf-8")
    page.write_text(whole.replace("468.86", "kept").replace("beta held", "stale"), "utf-8")
    command.reproduce(tmp_path, only=["table_2"])
    assert page.read_text("utf-8") == whole.replace("468.86", "kept")


def test_assumptions_are_flags(monkeypatch, capsys):
    runs = []
    monkeypatch.setattr(command, "reproduce", lambda *arguments: runs.append(arguments[-1]))
    monkeypatch.setattr(elv, "enable_cache", lambda: None)
    assert command.main(["--out", "out", "--asian-years", "0.5", "--fixings", "6"]) == 0
    assert runs == [Assumptions(asian_years=0.5, fixings=6)]
    asian = option(runs[0], "asian", 100.0)
    assert (asian.expiry, asian.fixings) == (0.5, 6)
    assert command.main(["--out", "out", "--no-jump-correlation", "1.5"]) == 2
    assert "--no-jump-correlation" in capsys.readouterr().err


def test_a_missed_or_undefined_check_changes_the_verdict():
    for measured in (2.0, np.nan):
        assert Result(title="", notes="", checks=[Check("", measured, 1)]).verdict != "reproduces"


def test_the_source_repositorys_layout_is_read(tmp_path):
    """Synthetic flat smiles: member n has the vol 20 + n, and each expiry adds 0.1."""
    flat = np.ones(11)
    index = 15 + 0.1 * np.arange(7)
    files = {
        "spotPrices": 100.0 + np.arange(30),
        "vol_index": np.outer(index, flat),
        "vol_members": np.outer(np.add.outer(np.arange(30), index + 5).ravel(), flat),
        "bidask": np.outer(np.r_[index[2:] + 1, index[2:] - 2], flat),
    }
    (tmp_path / "data").mkdir()
    for name, rows in files.items():
        np.savetxt(
            tmp_path / "data" / f"{name}.csv", rows, delimiter=",", header="head", comments=""
        )
    dow = Dow(read_dow(tmp_path))
    assert dow.spots["CRM"] == 104
    np.testing.assert_allclose(dow.quotes("6m", "M07").vols, 0.263)
    spread = dow.quotes("1y").bid_vols[0], dow.quotes("1y").ask_vols[0]
    np.testing.assert_allclose(spread, [0.134, 0.164])
    assert np.isnan(dow.quotes("2m").bid_vols).all()

    saved = save_dow(str(tmp_path), tmp_path / "saved")
    np.testing.assert_array_equal(elv.read_market(*saved, "DJX", rate=0).vols, dow.market.vols)
    saved[1].write_text("the user's own")
    with pytest.raises(elv.InputError, match="holds something else"):
        save_dow(tmp_path, tmp_path / "saved")
    assert saved[1].read_text() == "the user's own"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--only", "table_8"], "Left out for want of --dow"), (["--dow", "."], "holds neither")],
)
def test_missing_quotes_are_explained(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command.main(["--out", "out", *arguments]) == 2
    assert re.search(f"{message}.*BasketOptionsRearrangement", capsys.readouterr().err)
    assert not (tmp_path / "out").exists()
