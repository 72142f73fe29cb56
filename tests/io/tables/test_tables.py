"""The reader under every kind of file: formats, encodings, numbers, dates and limits."""

import csv
import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from elvjax import InputError
from elvjax.io import limits
from elvjax.io.hints import Hints
from elvjax.io.reference.history import read_history
from elvjax.io.reference.matrix import read_matrix
from elvjax.io.schemas import QUOTES
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.numbers import parse_number
from tests.io.layouts import first_table

NAMES = ("ticker", "expiry", "spot")
TEXT = "ticker,expiry,spot\nNA,2026-12-18,1234.5\nTRUE,2027-01-15,7.25\n"


def contents(source, **options):
    table = first_table(source, QUOTES, **options)
    ticker, expiry, spot = map(table.find, NAMES)
    return table.texts(ticker), list(map(str, table.dates(expiry))), table.numbers(spot).tolist()


def written(folder, data, name="table"):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return folder / name


def zipped(files):
    with zipfile.ZipFile(held := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return held.getvalue()


def frame():
    return pd.read_csv(io.StringIO(TEXT), keep_default_na=False, parse_dates=["expiry"])


def workbook():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in [["Prices"], [], [None, *NAMES], *([None, *row] for row in frame().values)]:
        sheet.append(row)
    book.save(held := io.BytesIO())
    return held.getvalue()


FORMATS = {
    "csv": lambda: TEXT,
    "spaces": lambda: TEXT.replace(",", "  "),
    "declared separator": lambda: "sep=!\n" + TEXT.replace(",", "!"),
    "row names": lambda: TEXT.replace("NA,", "1,NA,").replace("TRUE,", "2,TRUE,"),
    "gzip": lambda: gzip.compress(TEXT.encode()),
    "zip": lambda: zipped({"a/table.csv": TEXT, "__MACOSX/._table.csv": "\0"}),
    "workbook": workbook,
    "zipped workbook": lambda: zipped({"book.xlsx": workbook()}),
    "parquet": lambda: frame().set_index("ticker").to_parquet(),
}


@pytest.mark.parametrize("format", FORMATS)
def test_the_format_is_told_from_the_content(tmp_path, format):
    expected = (["NA", "TRUE"], ["2026-12-18", "2027-01-15"], [1234.5, 7.25])
    assert contents(written(tmp_path, FORMATS[format]())) == expected
    assert contents(tmp_path) == contents(frame()) == expected


DATE_FORMS = ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%d-%b-%Y", "%a %b %d %Y", "%B %d, %Y", "%d%b%y"]
DATE_FORMS += ["%d/%m/%Y", "%m/%d/%y", "%Y/%m/%d", "%Y-%m-%dT16:00:00-05:00", "%m/%d/%Y 4:00 PM"]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from(["NA", "TRUE", "NAN", "BRK.B", "M&M", "0700", "1COV", "INF", "É"]),
            st.dates(datetime.date(2000, 1, 1), datetime.date(2060, 1, 1)),
            st.integers(1, 10**9),
        ),
        min_size=1,
        max_size=6,
    ),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from(
        [("", "."), (",", "."), ("", ","), (".", ","), ("\xa0", ","), ("'", ".")]
    ),
    date_form=st.sampled_from(DATE_FORMS),
    titles=st.sampled_from([[], [["Prices; at the close, in €"], []], [["As of", "May 1, 2026"]]]),
    footers=st.sampled_from([[], [[], ["Source: a vendor, 2026."]], [["", "", ""]], [["# end"]]]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_ordinary_spelling_reads_the_same_or_names_its_flag(
    tmp_path_factory,
    rows,
    separator,
    encoding,
    newline,
    marks,
    date_form,
    titles,
    footers,
    case,
    quoting,
):
    table = str.maketrans(dict(zip(",.", marks, strict=True)))
    body = [
        (t, case(d.strftime(date_form)), f"{n / 100:,.2f}".translate(table)) for t, d, n in rows
    ]
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=separator, lineterminator=newline, quoting=quoting)
    writer.writerows([*titles, map(case, NAMES), *body, *footers])
    path = written(tmp_path_factory.getbasetemp(), text.getvalue().encode(encoding))
    try:
        found = contents(path)
    except InputError as error:
        assert "--date-order" in str(error)
        assert all(day.day <= 12 for _, day, _ in rows)
        found = contents(path, date_order="dmy" if date_form.startswith("%d") else "mdy")
    assert list(zip(*found, strict=True)) == [(t, str(d), n / 100) for t, d, n in rows]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("12.5%", 0.125),
        ("(1,200.50)", -1200.5),
        ("−3", -3.0),
        ("$ 4.20", 4.2),
        ("1,23,456.00", 123456.0),
        ("1E-3", 0.001),
        ("1_000", None),
        ("inf", None),
        ("1e999", None),
        ("1.2.3", None),
        ("12,34.5", None),
    ],
)
def test_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["46374", "1797552000", "1797552000000", "18 déc. 2026"])
def test_serial_and_foreign_dates(text):
    assert set(date_readings(text).values()) == {datetime.date(2026, 12, 18)}


def test_a_number_that_reads_either_way_is_settled_by_its_file_or_asked_about(tmp_path):
    def spots(*cells, **options):
        rows = "".join(f"A;2026-12-18;{cell}\n" for cell in cells)
        return contents(written(tmp_path, "ticker;expiry;spot\n" + rows), **options)[2]

    assert spots("1.234", "5,5") == spots("1,234", "5.5") == [1234, 5.5]
    assert spots("1,234", "5,5") == spots("1.234", "5.5") == [1.234, 5.5]
    assert spots("1.234", decimal="comma") == [1234]
    with pytest.raises(InputError, match=r"row 2.*--decimal"):
        spots("1.234")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "is empty"),
        (TEXT.replace("1234.5", "1,234.5"), "row 2 has 4 cells under 3 headings"),
        (TEXT.replace("NA", '"NA'), "row 2: a quotation mark is never closed"),
        (TEXT.replace("7.25", "lots"), "row 3: spot 'lots' is not a number"),
        (TEXT.replace("2027-01-15", "2027-02-30"), "row 3: expiry '2027-02-30' is not a date"),
        ("ticker,spot,expiry,spot\nA,1,2026-12-18,2\n", "two columns named spot"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"PAR1 nothing PAR1", "damaged Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a table"),
        (TEXT.encode("utf-16-le"), "not a table. Save it as CSV in UTF-8"),
        ("<html><body>Access denied</body></html>", "not a table"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_faulty_file_gets_its_place_and_cause(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        contents(written(tmp_path, data))


@pytest.mark.parametrize(
    ("limit", "most", "format"),
    [
        ("bytes", 50, "csv"),
        ("unpacked bytes", 50, "gzip"),
        ("unpacked bytes", 50, "zip"),
        ("unpacked bytes", 500, "workbook"),
        ("rows", 2, "csv"),
        ("rows", 1, "parquet"),
        ("columns", 2, "csv"),
        ("cells", 8, "workbook"),
    ],
)
def test_past_a_limit_a_file_is_refused(tmp_path, monkeypatch, limit, most, format):
    monkeypatch.setitem(limits.LIMITS, limit, most)
    with pytest.raises(InputError, match=f"limit of {most} {limit}"):
        contents(written(tmp_path, FORMATS[format]()))


def test_a_stray_cell_in_a_workbooks_far_corner_is_refused_before_it_is_allocated(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "ticker", 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="workbook cells"):
        contents(tmp_path / "book.xlsx")


def test_a_cell_merged_down_a_column_counts_in_each_row(tmp_path):
    repeated = frame().assign(ticker="NA").set_index(["ticker", "expiry"])
    repeated.to_excel(tmp_path / "book.xlsx", startrow=2, startcol=1)
    assert contents(tmp_path / "book.xlsx")[0] == ["NA", "NA"]


def test_a_history_is_sorted_and_reads_wide_or_long(tmp_path):
    wide = "Closes\nDate,AAA,NA,Note\n14/04/2021,11,,late\n01/04/2021,10,20,\n"
    long = "date,ticker,close\n2021-04-01,AAA,10\n2021-04-01,NA,20\n2021-04-14,AAA,11\n"
    fields_over = "Price,Close,Close,Volume,Volume\nTicker,AAA,NA,AAA,NA\nDate,,,,\n"
    fields_over += "2021-04-01,10,20,7,7\n2021-04-14,11,,7,7\n"
    fields_under = ",AAA,,NA,\nDates,PX_OPEN,PX_LAST,PX_OPEN,PX_LAST\n"
    fields_under += "2021-04-01,7,10,7,20\n2021-04-14,7,11,7,#N/A N/A\n"
    texts = (wide, long, fields_over, fields_under)
    stacked = pd.read_csv(io.StringIO(fields_over), header=[0, 1], index_col=0, na_filter=False)
    for source in (stacked, *(written(tmp_path, text, str(at)) for at, text in enumerate(texts))):
        history = read_history(source)
        assert history.tickers == ("AAA", "NA")
        assert history.dates == (datetime.date(2021, 4, 1), datetime.date(2021, 4, 14))
        np.testing.assert_array_equal(history.closes, [[10, 20], [11, np.nan]])
    with pytest.raises(InputError, match=r"row 3.*not a positive price"):
        read_history(written(tmp_path, wide.replace("11", "-0.01")))
    with pytest.raises(InputError, match="another close"):
        read_history(written(tmp_path, wide.replace("14/04", "01/04")), Hints(date_order="dmy"))


def test_a_matrix_is_matched_by_ticker(tmp_path):
    expected = [[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]]
    shuffled = ",A,NA,C\nc,-0.2,0.3,1\nA,1,0.5,-0.2\nNA,0.5,1,0.3\n"
    triangle = "Correlations\nticker;A;NA;C\nA;100%\nNA;50%;100%\nC;-20%;30%;100%\n"
    for text in (shuffled, triangle):
        matrix = read_matrix(written(tmp_path, text))
        assert (matrix.tickers, matrix.values.tolist()) == (("A", "NA", "C"), expected)
    labelled = pd.DataFrame(expected, index=list("XYZ"), columns=list("XYZ"))
    assert read_matrix(labelled).values.tolist() == expected
    faults = {"c,-0.2": ("c,0.2", "differs"), "c,": ("D,", "one edge"), "A,1,": ("A,0.04,", "be 1")}
    for right, (wrong, message) in faults.items():
        with pytest.raises(InputError, match=message):
            read_matrix(written(tmp_path, shuffled.replace(right, wrong)))
