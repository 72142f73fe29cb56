"""What a workbook or a Parquet file stores beside its values: errors, formats and time zones."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

import elvjax as elv
from elvjax.io.hints import Hints
from elvjax.io.pipeline import read_one
from elvjax.io.quotes.sources import read_quotes
from elvjax.io.reference.dividends import read_dividends
from elvjax.io.reference.history import read_history
from elvjax.io.reference.matrix import read_matrix
from elvjax.io.reference.rates import read_curve
from elvjax.io.reference.weights import read_weights
from elvjax.io.tables.sheets import read_sheets
from elvjax.io.trades.shocks import SHOCK_FILES
from tests.io.layouts import first_table, saved

DAY = datetime.date(2027, 3, 1)
READERS = {
    "quotes": lambda path: read_quotes(path, Hints(ticker="A")),
    "weights": lambda path: read_weights(path, Hints()),
    "rates": lambda path: read_curve(path, Hints(date=DAY)),
    "dividends": lambda path: read_dividends(path, ["A"], Hints(date=DAY)),
    "history": read_history,
    "matrix": read_matrix,
    "shocks": lambda path: read_one(path, SHOCK_FILES, Hints()).settled(),
    "trades": lambda path: elv.read_trades(path, strict=True),
}
TABLES = [
    ("quotes", "ticker,expiry,strike,type,bid,ask,spot\nA,1y,9,C,2,3,10\nA,1y,11,C,1,2,10"),
    ("quotes", "date,expiry,strike,vol,forward\n20270301,1y,9,20,10\n20270301,2y,9,20,10"),
    ("quotes", "symbol,bid,ask\nA270319C9,2,3\nA270319C10,1,3\nA270319C11,1,2"),
    ("quotes", "Tenor,90%,110%\n3M,24,18\n6M,23,18\n1Y,22,19"),
    ("weights", "ticker,shares,spot,dividend_yield\nA,1,10,0.01\nB,2,20,0.02"),
    ("weights", "ticker,shares,weight\nA,1,40\nB,2,60"),
    ("rates", "tenor,rate\n1y,0.04\n2y,0.05"),
    ("dividends", "ticker,ex_date,amount\nA,2027-04-01,1\nA,2027-07-01,1"),
    ("history", "date,A,B\n2027-02-16,1,2\n2027-02-17,1,2"),
    ("matrix", "ticker,A,B,C\nA,1,0.5,0.5\nB,0.5,1,0.5\nC,0.5,0.5,1"),
    ("shocks", "scenario,spot,vol\nup,0.1,0.01\ndown,-0.1,0.02"),
    ("trades", "id,product,basket,expiry,observations,knock_in,notional\n"
     "a,autocallable,A,1y,4,60%,5\nb,autocallable,A,1y,4,60%,5"),
]  # fmt: skip


def workbook(folder, rows, percent=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address in percent:
        book.active[address].number_format = "0.00%"
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "=B1*2"])
@pytest.mark.parametrize(("kind", "text"), TABLES, ids=[kind for kind, _ in TABLES])
def test_a_broken_cell_in_any_column_is_an_error_that_names_it(tmp_path, kind, text, error):
    *rows, last = (line.split(",") for line in text.splitlines())
    READERS[kind](workbook(tmp_path, [*rows, last]))
    # In a history, #N/A is a day without a close, and has a test of its own.
    for at in range(1 if (kind, error) == ("history", "#N/A") else len(last)):
        broken = [*last[:at], error, *last[at + 1 :]]
        with pytest.raises(elv.InputError, match=f"in cell {'ABCDEFG'[at]}{len(rows) + 1}"):
            READERS[kind](workbook(tmp_path, [*rows, broken]))
        if error.startswith("#"):
            lines = "\n".join(map(",".join, [*rows, broken]))
            with pytest.raises(elv.InputError, match=error):
                READERS[kind](saved(tmp_path, lines))


def test_a_broken_cell_that_nothing_reads_is_harmless(tmp_path):
    rows = [["expiry", "strike", "type", "bid", "ask", "iv"], ["1y", 9, "C", 2, 3, "#NUM!"]]
    assert READERS["quotes"](workbook(tmp_path, rows)).bid.tolist() == [2]


def test_a_percent_cell_under_a_percent_heading_is_divided_once(tmp_path):
    def read(kind, *rows):
        return READERS[kind](workbook(tmp_path, rows, percent=["B2"]))

    rates = read("rates", ["tenor", "rate (%)"], ["1y", 0.04], ["2y", 5])
    assert rates.rates == pytest.approx([0.04, 0.05])
    shocks = read("shocks", ["scenario", "spot %"], ["a", -0.2], ["b", 10])
    assert shocks.values["spot", ""] == pytest.approx([-0.2, 0.1])
    weights = read("weights", ["ticker", "yield (%)", "spot"], ["A", 0.01234, 5])
    assert weights.rows[0].dividend_yield == pytest.approx(0.01234)


ODS_CELL = '<table:table-cell office:value-type="{}" {}><text:p>{}</text:p></table:table-cell>'


def ods_rows(folder, *rows):
    """The cells read from an OpenDocument sheet whose rows are this XML."""
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(folder / "book.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr(
            "content.xml",
            f'<office:document-content {spaces} xmlns:calc="urn:calc"><office:body>'
            f'<office:spreadsheet><table:table table:name="S">{body}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    (sheet,) = read_sheets(folder / "book.ods", Hints())
    return sheet.rows


def test_an_opendocument_sheet_shows_its_errors_and_percentages(tmp_path):
    twice = 'office:value="0.04" table:number-columns-repeated="2"'
    cells = ODS_CELL.format("percentage", twice, "4%")
    cells += ODS_CELL.format("string", 'office:string-value="" calc:value-type="error"', "#REF!")
    assert ods_rows(tmp_path, cells) == [("4%", "4%", "#REF! in cell C1")]


def test_an_opendocument_cell_merged_down_a_column_counts_in_each_row(tmp_path):
    def text(words, rows=1, columns=1):
        spans = f'table:number-rows-spanned="{rows}" table:number-columns-spanned="{columns}"'
        return ODS_CELL.format("string", spans, words)

    covered = "<table:covered-table-cell/>"
    hidden = '<table:covered-table-cell office:value-type="percentage" office:value="0.09"/>'
    rate = ODS_CELL.format("percentage", 'office:value="0.04" table:number-rows-spanned="2"', "4%")
    rows = ods_rows(
        tmp_path,
        text("title", rows=2, columns=2) + covered + text("a"),
        covered + covered + text("b"),
        text("AAA", rows=3) + rate + text("c"),
        covered + hidden + text("d"),
        covered + text("5%") + text("e"),
    )
    assert rows[:2] == [("title", "", "a"), ("", "", "b")]
    assert rows[2:] == [("AAA", "4%", "c"), ("AAA", "4%", "d"), ("AAA", "5%", "e")]


@pytest.mark.parametrize("stored", [None, "UTC"])
@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Berlin", "Asia/Tokyo"])
def test_a_parquet_timestamp_with_a_zone_keeps_its_local_date(tmp_path, zone, stored):
    days = ["2027-03-01", "2027-06-18"]
    stamps = pd.to_datetime(days).tz_localize(zone).tz_convert(stored or zone)
    pd.DataFrame({"date": stamps, "A": [1.0, 2.0]}).to_parquet(tmp_path / "closes")
    assert list(map(str, first_table(tmp_path / "closes").dates(0))) == days
