"""Synthetic rates in the layouts of the US Treasury and of FRED."""

import datetime
import math

import numpy as np
import pytest
import QuantLib as ql

from elvjax.errors import InputError, collected
from elvjax.io.hints import Hints
from elvjax.io.reference.compounding import zero_rates_from_par
from elvjax.io.reference.rates import read_curve
from tests.io.layouts import saved

DAY = datetime.date(2027, 3, 1)
TREASURY = """Date,"1.5 Month","6 Mo","1 Yr","2 Yr"
    03/02/2027,9,9,9,9
    03/01/2027,0.1,0.2,0.25,N/A
    02/01/2027,9,9,9,9"""


def curve_in(folder, text, date=DAY, name="rates.csv"):
    with collected() as notes:
        curve = read_curve(saved(folder, text, name), Hints(date=date))
    return dict(zip(curve.years.tolist(), curve.rates.tolist(), strict=True)), " ".join(notes)


@pytest.mark.parametrize("seed", range(3))
def test_par_yields_give_quantlibs_zero_rates(seed):
    months = np.array([1, 3, 6, 12, 24, 36, 60, 120, 360])
    yields = 0.04 + np.cumsum(np.random.default_rng(seed).normal(0, 0.002, len(months)))
    today, basis = ql.Date(1, 3, 2027), ql.Thirty360(ql.Thirty360.BondBasis)
    ends = [today + ql.Period(int(count), ql.Months) for count in months]
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        bonds = [
            ql.FixedRateBondHelper(
                ql.QuoteHandle(ql.SimpleQuote(100.0)), 0, 100.0,
                ql.MakeSchedule(today, end, ql.Period("6M"), calendar=ql.NullCalendar()),
                [float(coupon)], basis, ql.Unadjusted,
            )
            for end, coupon in zip(ends, yields, strict=True)
        ]  # fmt: skip
        curve = ql.PiecewiseLogLinearDiscount(today, bonds, basis)
        expected = [curve.zeroRate(end, basis, ql.Continuous).rate() for end in ends]
    assert zero_rates_from_par(months / 12, yields, "") == pytest.approx(expected, abs=1e-9)


def test_the_treasurys_table_gives_the_valuation_dates_row_in_percent(tmp_path):
    rates, notes = curve_in(tmp_path, TREASURY)
    one_year = -math.log((1 - 0.00125 / 1.001) / 1.00125)
    bills = {0.125: 8 * math.log(1 + 0.001 / 8), 0.5: 2 * math.log(1.001)}
    assert rates == pytest.approx({**bills, 1: one_year})
    assert "par yields" in notes
    assert "2 Yr is empty" in notes


@pytest.mark.parametrize(
    ("text", "expected", "said"),
    [
        ("observation_date,DGS10\n2027-03-01,4", 2 * math.log(1.02), "par yields"),
        ("DATE,DGS1\n2027-02-26,4\n2027-03-01,.", 2 * math.log(1.02), "2027-02-26"),
        ("DATE,DGS6MO\n2027-02-26,4\n2027-03-01,#N/A", 2 * math.log(1.02), "2027-02-26"),
        ("DATE,DTB3\n2027-03-01,4", -4 * math.log(1 - 0.04 * 91.25 / 360), "discount"),
        ("observation_date,SOFR\n2027-03-01,4", 365 * math.log(1 + 0.04 / 360), "360 days"),
        ("observation_date,OTHER\n2027-03-01,0.1", 0.001, "taken as continuous"),
        ("date,rate\n2027-02-26,3%\n2027-03-01,4%", 0.04, "rates of 2027-03-01"),
        ("date,days,rate\n20270226,30,0.03\n20270301,30,0.04", 0.04, ""),
        ("Maturity,Yield (%)\n1 Yr,4", 2 * math.log(1.02), "par yields"),
        ("tenor,par_yield\n1y,4%", 2 * math.log(1.02), "par yields"),
        ("tenor,zero_rate\n1 Yr,4%", 0.04, ""),
        ("Zero rates\ndate,1Y\n2027-03-01,4", 0.04, "4.000%"),
    ],
)
def test_each_rate_is_converted_from_its_own_basis(tmp_path, text, expected, said):
    rates, notes = curve_in(tmp_path, text)
    # The year from this date has 366 days, which moves a converted par yield by 1e-6.
    assert list(rates.values()) == pytest.approx([expected], abs=2e-6)
    assert said in notes


def test_a_folder_of_series_is_one_curve(tmp_path):
    saved(tmp_path, "DATE,DGS6MO\n2027-03-01,3", "a.csv")
    saved(tmp_path, "DATE,DGS2\n2027-03-01,4", "b.csv")
    assert read_curve(tmp_path, Hints(date=DAY)).years.tolist() == [0.5, 2]


@pytest.mark.parametrize(
    ("text", "date", "message"),
    [
        (TREASURY, None, "Pick one with --date"),
        (TREASURY, datetime.date(2027, 1, 4), "no rates on 2027-01-04"),
        (TREASURY, datetime.date(2028, 1, 4), "no rates on 2028-01-04"),
        (TREASURY.replace("0.25", "#REF!"), DAY, "row 3: 1 Yr '#REF!'"),
    ],
)
def test_rates_that_do_not_cover_the_day_are_refused(tmp_path, text, date, message):
    with pytest.raises(InputError, match=message):
        curve_in(tmp_path, text, date)


@pytest.mark.parametrize(
    "text",
    [
        f"Effective Date,Rate Type,Rate (%)\n{DAY},EFFR,9\n{DAY},SOFR,2",
        f"KEY,TIME_PERIOD,OBS_VALUE\nFM,2020-01,9\nFM,{DAY:%Y-%m},2",
        f'DATE,TIME PERIOD,Deposit facility (FM.D)\n{DAY},"{DAY:%d %b %Y}",2',
        f"Date,Sterling overnight index average (SONIA) rate IUDSOIA\n{DAY},2",
        f"Unit:,Percent\nTime Period,RIFLGFCM01_N.B\n{DAY},2",
    ],
    ids=["New York", "SDMX", "ECB", "England", "H.15"],
)
def test_central_banks_series_give_the_days_rate(tmp_path, text):
    assert list(curve_in(tmp_path, text)[0].values()) == pytest.approx([0.02], rel=2e-3)


def test_fixings_after_the_valuation_date_are_no_curve(tmp_path):
    days = (DAY + datetime.timedelta(days) for days in (14, 15, 16))
    with pytest.raises(InputError, match=f"no rates on {DAY}"):
        curve_in(tmp_path, "date,rate\n" + "\n".join(f"{day},0.04" for day in days))
