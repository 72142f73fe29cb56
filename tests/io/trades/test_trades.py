import datetime

import openpyxl
import pandas
import pytest

import elvjax as elv
from elvjax.products import declared, terms
from elvjax.products.catalogue import PRODUCTS
from elvjax.products.product import contract_terms

TOML = """
[[trade]]
id = "health"
product = "barrier"
basket = { UNH = 1, BRK.B = 4.5 }
type = "call"
strike = "100%"
expiry = "1y"
barrier = "130%"
knock = "up-and-out"

[[trade]]
id = "mean"
product = "asian"
basket = "UNH"
type = "put"
strike = 450.5
expiry = 2027-06-18
fixings = [0.25, 0.5]
"""
TABLE = """id,product,basket,type,strike,expiry,barrier,knock,fixings
health,barrier,"UNH=1,BRK.B=4.5",call,100%,1y,130%,up-and-out,
mean,asian,UNH,put,450.5,2027-06-18,,,0.25;0.5
"""
GERMAN = """Trade ID;Product;Underlying;Call/Put;Strike;Maturity;Barrier;Knock;Fixings
health;Barrier;"UNH=1;BRK.B=4,5";C;100%;1y;130%;Up and out;
mean;Asian;UNH;P;450,5;18.06.2027;;;"0,25;0,5"
"""
EXPECTED = {
    "health": elv.Barrier(
        basket={"UNH": 1, "BRK.B": 4.5}, type="call", strike="100%", expiry="1y", barrier="130%",
        knock="up-and-out",
    ),
    "mean": elv.Asian(
        basket="UNH", type="put", strike=450.5, expiry="2027-06-18", fixings=[0.25, 0.5]
    ),
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (file := tmp_path / "trades").write_bytes(text.encode(encoding))
        return elv.read_trades(file)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [TOML, TABLE, GERMAN], ids=["toml", "table", "german"])
def test_every_form_gives_the_same_trades(read, text, encoding):
    assert read(text.replace("\n", "\r\n"), encoding) == EXPECTED


def test_a_frame_gives_the_same_trades(tmp_path):
    (tmp_path / "trades.csv").write_text(TABLE)
    assert elv.read_trades(pandas.read_csv(tmp_path / "trades.csv")) == EXPECTED


def test_a_workbook_cell_shown_as_a_percentage_is_one(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["product", "basket", "type", "strike", "expiry"])
    for _ in range(2):
        book.active.append(["european", "UNH", "call", 1.1, "1y"])
    book.active["D2"].number_format = "0%"
    book.save(tmp_path / "trades.xlsx")
    trades = elv.read_trades(tmp_path / "trades.xlsx")
    assert [trade.strike for trade in trades.values()] == ["110%", 1.1]


def test_a_bad_trade_stands_as_its_error(read):
    trades = read(TOML.replace("knock =", "nock ="))
    assert "Did you mean 'knock'" in str(trades["health"])
    assert trades["mean"] == EXPECTED["mean"]


def test_toml_pasted_from_a_page(read):
    assert read(f"```toml{TOML}```".replace(" =", "\xa0=")) == EXPECTED


@pytest.mark.parametrize("cell", ["#REF!", "NaN"])
def test_a_failed_formula_is_not_the_default_notional(read, cell):
    trades = read(f"product,basket,type,strike,expiry,notional\neuropean,A,call,1,1y,{cell}")
    assert f"`notional`: {cell} is not a value" in str(trades["1"])


def test_no_trade_is_left_out_in_silence(read):
    assert list(read(TABLE + "Total,,,,,,,,")) == ["health", "mean"]
    assert list(read(TABLE.replace("mean", "#2"))) == ["health", "#2"]
    with pytest.warns(elv.ElvWarning, match="left out row 3"):
        assert list(read(TABLE.replace("mean", "# mean"))) == ["health"]


def test_trades_that_share_an_id_are_both_kept(read):
    with pytest.warns(elv.ElvWarning, match="share the id health"):
        assert list(read(TABLE.replace("mean", "health"))) == ["health", "health (2)"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no trades"),
        (TOML.replace('"100%"', "100%"), "not valid TOML.*line 7"),
        (TABLE.replace("fixings", "fixngs"), "Rename it fixings"),
        (TABLE.replace(";", ","), "row 3"),
        ("ticker,shares\nUNH,1", "no product column"),
    ],
    ids=["empty", "toml", "heading", "unquoted", "weights"],
)
def test_a_bad_file_is_refused(read, text, message):
    with pytest.raises(elv.InputError, match=message):
        read(text)


def test_strict_reading_raises_at_a_bad_row(tmp_path):
    (file := tmp_path / "trades.csv").write_text(TABLE)
    assert elv.read_trades(file, strict=True) == EXPECTED
    file.write_text(TABLE.replace("put", "pot"))
    with pytest.raises(elv.InputError, match=r"row 3 \(trade mean\).*'pot'"):
        elv.read_trades(file, strict=True)


def test_an_empty_cell_among_filled_ones_is_reported(read):
    text = """product,basket,type,strike,expiry,notional,observations,knock_in
        european,A,call,1,1y,500,,
        autocallable,A,,,1y,,4,60%
        autocallable,A,,,1y,200,4,"""
    with pytest.warns(elv.ElvWarning, match="notional = 1 in row 3; knock_in = none in row 4"):
        assert read(text)["2"].notional == 1


def test_a_newly_registered_product_is_read_by_its_declared_terms(read, monkeypatch):
    @contract_terms
    class Corridor(elv.Forward):
        ceiling: terms.Level = declared.term(declared.LEVEL)
        resets: terms.Schedule = declared.term(declared.schedule())
        watched: str = declared.term(declared.TEXT)
        floor: terms.Level = declared.term(declared.SHARE, default="90%")
        undeclared: terms.Level = 0.0

    monkeypatch.setitem(PRODUCTS, "corridor", Corridor)
    text = "product,basket,strike,expiry,ceiling,resets,watched,floor,undeclared\n"
    (trade,) = read(text + 'corridor,A,1,1y,"46,374",46374,7203,none,5%').values()
    assert (trade.ceiling, trade.resets) == (46374, (datetime.date(2026, 12, 18),))
    assert (trade.watched, trade.floor, trade.undeclared) == ("7203", 0.9, "5%")


@pytest.mark.smoke
def test_a_table_carries_every_term_of_a_worst_of_note(read):
    text = """product|basket|underlying|initial|expiry|observations|coupon|autocall|issuer_calls|\
final_coupon|knock_in|monitoring|strike
autocallable|A,B|worst-of|A=10,B=20.5|1y|2|2%;4%|none|0.5;1|9%|0.6|daily|
variance-swap|A|||1y||||||none||20%"""
    assert list(read(text).values()) == [
        elv.Autocallable(
            basket="A,B", underlying="worst-of", initial={"A": 10, "B": 20.5}, expiry="1y",
            observations=2, coupon=["2%", "4%"], autocall="none", issuer_calls=[0.5, 1],
            final_coupon="9%", knock_in=0.6, monitoring="daily",
        ),
        elv.VarianceSwap(basket="A", expiry="1y", strike="20%"),
    ]  # fmt: skip
