"""Times of day, zones and morning settlement, on synthetic quotes."""

import datetime

import pytest

from elvjax.errors import InputError
from elvjax.io.hints import Hints
from elvjax.io.quotes.sources import read_quotes
from elvjax.io.tables.times import told_moment
from elvjax.market.holdings import Membership
from elvjax.market.snapshot import take_snapshot
from tests.io.layouts import saved


def snapshot_of(folder, text, date=None, **hints):
    chain = read_quotes(saved(folder, text), Hints(**hints))
    return take_snapshot(chain, Membership({}, [], []), date and told_moment(date), 100)


@pytest.mark.parametrize(
    ("stamp", "expiry", "valuation", "label"),
    [
        ("2027-03-01", "2027-03-19 00:00:00", "2027-03-01", "2027-03-19"),
        ("2027-03-01 10:00", "2027-03-01T16:00:00", "2027-03-01 10:00:00", "2027-03-01 16:00"),
        ("3/1/2027 1:05 PM", "3/19/2027 4:00 pm", "2027-03-01 13:05:00", "2027-03-19 16:00"),
        ("46447.5", "46465", "2027-03-01 12:00:00", "2027-03-19"),
        ("2027-03-01T21:00:00-05:00", "2027-03-19", "2027-03-01 21:00:00", "2027-03-19"),
        ("2027-03-01T15:00Z", "2027-03-01T17:30+01:00", "2027-03-01 16:00:00", "2027-03-01 17:30"),
        ("2027-03-01T15:07:00Z", "2027-03-19", "2027-03-01", "2027-03-19"),
        ("2027-02-28T23:00:00Z", "2027-06-17T22:00:00Z", "2027-03-01", "2027-06-18"),
    ],
)
def test_stamps_and_expiries_come_on_one_clock(tmp_path, stamp, expiry, valuation, label):
    found = snapshot_of(tmp_path, f"date,ticker,expiry,strike,vol\n{stamp},A,{expiry},100,20")
    assert (str(found.valuation), found.chain.expiry[0]) == (valuation, label)


def test_a_stamp_in_utc_moves_to_new_york_for_an_american_symbol(tmp_path):
    found = snapshot_of(tmp_path, "date,symbol,bid,ask\n2027-03-02T00:30Z,A270319C100,1,2")
    assert str(found.valuation) == "2027-03-01 19:30:00"


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        ("symbol\n1,SPX270319C100\n1,SPXW270319C100", [" 09:30", ""]),
        ("symbol\n1,NDXP270319C100\n1,NDX270319C100", ["", " 09:30"]),
        ("ticker,root,expiry,type,strike\n1,SPX,SPX,2027-03-19 16:00,C,100", [" 09:30"]),
        ("ticker,expiry,type,strike\n1,SPX,2027-03-19,C,9\n1,SPXW,2027-03-19,C,9", [" 09:30", ""]),
        ("ticker,expiry,type,strike\n1,SPX,2027-03-19,C,100", [""]),
        ("ticker,expiry,type,strike,settlement_type\n1,A,2027-03-19,C,100,AM", [" 09:30"]),
    ],
)
def test_an_option_that_settles_at_the_open_expires_then(tmp_path, rows, labels):
    chain = snapshot_of(tmp_path, f"price,{rows}").chain
    assert chain.expiry.tolist() == [f"2027-03-19{time}" for time in labels]
    assert len(set(chain.ticker)) == 1


def test_a_time_in_the_flag_picks_one_of_several_snapshots(tmp_path):
    text = "date,strike,vol\n2027-03-01 10:00,100,20\n2027-03-01 11:00,100,30"
    found = snapshot_of(tmp_path, text, "2027-03-01 10:00", ticker="A", expiry="1 Mar 2027 16:00")
    assert (found.chain.vol.tolist(), found.chain.expiry[0]) == ([0.2], "2027-03-01 16:00")
    assert found.valuation == datetime.datetime(2027, 3, 1, 10)
    with pytest.raises(InputError, match="YYYY-MM-DD"):
        told_moment("03/04/2027")
