"""Synthetic closes in the layouts that download sites give."""

import numpy as np
import pytest

from elvjax.errors import ElvWarning, InputError
from elvjax.io.reference.history import read_history
from tests.io.layouts import saved

YAHOO = """Date,Open,High,Low,Close,Adj Close,Volume
    2027-02-16,1,1,1,9,10,5
    2027-02-17,null,null,null,null,null,null
    2027-02-18,1,1,1,9,11,5"""
NASDAQ = """Date,Close/Last,Volume,Open,High,Low
    02/18/2027,$11.00,5,$1,$1,$1
    02/16/2027,$10.00,5,$1,$1,$1"""
STOOQ = "Date,Open,High,Low,Close,Volume\n2027-02-16,1,1,1,10,5\n2027-02-18,1,1,1,11,5"
STOOQ_BULK = """<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>
    EEE.US,D,20270216,000000,1,1,1,10,5,0
    EEE.US,D,20270218,000000,1,1,1,11,5,0"""
FILES = {
    "BRK-B.csv": (YAHOO, "BRK-B"),
    "D Historical Data (1).csv": (NASDAQ, "D"),
    "HistoricalData_LOW.csv": (NASDAQ, "LOW"),
    "d.e_us_d.csv": (STOOQ, "D.E"),
    "eee.us.txt": (STOOQ_BULK, "EEE"),
    "max.csv": ("Date,Close\n2027-02-16,10\n2027-02-18,11", "MAX"),
}


def test_a_folder_or_a_list_holds_a_file_for_each_ticker(tmp_path):
    paths = [saved(tmp_path, text, name) for name, (text, _) in FILES.items()]
    for history in (read_history(tmp_path), read_history(paths)):
        assert history.tickers == tuple(ticker for _, ticker in FILES.values())
        expected = np.repeat([[10], [np.nan], [11]], len(FILES), axis=1)
        np.testing.assert_array_equal(history.closes, expected)


def test_a_file_that_names_no_ticker_is_given_one(tmp_path):
    path = saved(tmp_path, NASDAQ, "HistoricalData_1800000000000.csv")
    with pytest.raises(InputError, match="--history TICKER=FILE"):
        read_history(path)
    assert read_history({"AAA": path}).tickers == ("AAA",)


def test_two_files_of_one_ticker_must_agree(tmp_path):
    paths = [saved(tmp_path, STOOQ, "A.csv"), saved(tmp_path, NASDAQ.replace("11", "12"), "a.txt")]
    with pytest.raises(InputError, match=r"a.txt, row 2.*another close of A"):
        read_history(paths)


def test_not_available_is_a_gap_that_is_reported_and_any_other_error_is_refused(tmp_path):
    text = "date,OPEN,LOW,A\n2027-02-16,1,2,3\n2027-02-17,1,2,#N/A"
    with pytest.warns(ElvWarning, match="row 3: A is #N/A"):
        assert read_history(saved(tmp_path, text)).tickers == ("OPEN", "LOW", "A")
    with pytest.raises(InputError, match="row 2: A '#REF!'"):
        read_history(saved(tmp_path, text.replace("#N/A", "#REF!").replace(",3", ",#REF!")))


@pytest.mark.parametrize(
    "text",
    [
        "A,,,B,\nDate,PX_LAST,,Date,PX_LAST\n2027-02-25,1,,2027-02-26,4\n2027-02-26,2,,,",
        ",A,,,B\nDate,PX_LAST,,Date,PX_LAST\n2027-02-25,1,,2027-02-26,4\n2027-02-26,2,,,",
        "Index,A.Close,A.Adjusted,B.Close,B.Adjusted\n2027-02-25,9,1,,\n2027-02-26,9,2,9,4",
        "Date,Close_A,Close_B,Volume_A,Volume_B\n2027-02-25,1,,7,7\n2027-02-26,2,4,7,7",
    ],
    ids=["dates of their own", "tickers over the closes", "ticker first", "field first"],
)
def test_each_close_keeps_its_own_ticker_and_day(tmp_path, text):
    history = read_history(saved(tmp_path, text))
    assert history.tickers == ("A", "B")
    np.testing.assert_array_equal(history.closes, [[1, np.nan], [2, 4]])


def test_a_terminals_settings_name_the_stock_and_are_no_tickers(tmp_path):
    text = "Security,AAA US Equity\nCurrency,USD\nDate,PX_LAST,PX_VOLUME\n2027-02-25,1,7"
    assert read_history(saved(tmp_path, text)).tickers == ("AAA US Equity",)
