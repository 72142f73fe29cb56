import dataclasses

import numpy as np
import pandas
import pytest

import elvjax as elv
from elvjax.io.hints import Hints
from elvjax.io.trades.shocks import read_shocks


@pytest.fixture(scope="module")
def model():
    """Three stocks, an index of all and a smaller one."""
    stocks = elv.lognormal_model({"BP": 1.0, "BRK.B": 1.0, "C": 1.0}, 0.2)
    return dataclasses.replace(stocks, indices=("TWO", "WIDE"), index_members=((0, 1), (0, 1, 2)))


@pytest.fixture
def read(tmp_path, model):
    def read(text):
        (file := tmp_path / "shocks.csv").write_text(text)
        return read_shocks(file, model, Hints())

    return read


@pytest.mark.parametrize(
    "text",
    [
        "scenario,spot,vol,correlation,rate\ncrash,-0.2,0.05,0.1,-0.005",
        "Name,Spot shock,Volatility,Corr,Rates\ncrash,-20%,+5%,10%,-50bp",
        "Stress tests\n\nscenario;spot (%);vol_pct;correlation;rate (bp)\ncrash;-20;5;0,1;-50",
        ",spot,vol,correlation,rate\ncrash,(20%),5%,0.1,-0.5%",
    ],
)
def test_spellings_of_one_scenario(read, text):
    shocks = read(text)
    assert shocks.names == ("crash",)
    found = [*shocks.spots[0], *shocks.vols[0], shocks.correlation[0], shocks.rate[0]]
    np.testing.assert_allclose(found, [-0.2] * 3 + [0.05] * 3 + [0.1, -0.005])


def test_the_narrowest_filled_cell_wins(read):
    shocks = read(
        "spot BP,spot:TWO,WIDE spot,spot,vol_brk/b\n,,,1%,\n,,2%,1%,\n,3%,2%,1%,\n0,3%,,1%,4%"
    )
    np.testing.assert_allclose(100 * shocks.spots, [[1, 1, 1], [2, 2, 2], [3, 3, 2], [0, 3, 1]])
    np.testing.assert_allclose(shocks.vols[3], [0, 0.04, 0])
    assert shocks.names == ("1", "2", "3", "4")


def test_dicts_and_frames_read_alike(model):
    sources = (
        {"x": {"spot": {"C": -0.1}}, "y": {"rate": "25bp"}},
        [{"scenario": "x", "spot C": "-10%"}, {"scenario": "y", "rate": 0.0025}],
        pandas.DataFrame({"spot C": [-0.1, None], "rate": [None, 0.0025]}, index=["x", "y"]),
    )
    for source in sources:
        shocks = read_shocks(source, model, Hints())
        assert shocks.names == ("x", "y")
        assert shocks.spots.tolist() == [[0, 0, -0.1], [0, 0, 0]]
        assert shocks.rate.tolist() == [0, 0.0025]


def test_a_name_alone_is_a_scenario_with_no_shock(read):
    shocks = read("scenario,spot,vol\nthe market as it is today,,\nspot down,-5%,")
    assert shocks.names == ("the market as it is today", "spot down")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,spot\nx,10", "row 2: spot is 10.* Write 10% or 0.1"),
        ("scenario,vol\nx,1", "row 2: vol is 1"),
        ("scenario,vol\nx,900%", "row 2: vol is 900%"),
        ("scenario,rate\nx,0.25", "row 2: rate is 0.25"),
        ("scenario,spot\nx,-100%", "stays positive"),
        ("scenario,spot\nx,#REF!", "row 2: spot '#REF!' is not a number"),
        ("scenario,spot,corelation\nx,0.1,0.1", "'corelation'"),
        ("scenario,spot ZZ\nx,0.1", "Unknown ticker 'ZZ'"),
        ("scenario,rate C\nx,0.1", "for all tickers at once"),
        ("scenario,spot,Spot shock\nx,0.1,0.2", "two columns"),
        ("scenario,spot\n", "holds no scenarios"),
        ("ticker,shares\nC,1", "no column of shocks"),
    ],
)
def test_doubtful_tables_are_refused(read, text, message):
    with pytest.raises(elv.InputError, match=message):
        read(text)


def test_a_total_is_no_scenario_and_a_gap_in_a_full_column_is_reported(read):
    with pytest.warns(elv.ElvWarning, match="row 4 adds up"):
        assert read("scenario,spot\na,0.1\nb,-0.3\nTotal,-0.2").names == ("a", "b")
    with pytest.warns(elv.ElvWarning, match="spot is empty in row 3"):
        assert read("scenario,spot,vol\na,0.1,\nb,,0.1\nc,0.2,").spots[1, 0] == 0
