"""What each kind of table holds: its fields, their headings, their units and their bounds.

To read another vendor's file, add its words here. A heading is written in small letters and digits
alone, accents kept, and within a field an earlier one wins over a later one.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from elvjax.market.chain import Side
from elvjax.market.curve import HIGHEST_RATE

Vocabulary = Mapping[str, Sequence[str]]


class Unit(NamedTuple):
    """How numbers without a percent sign show whether they are percent or decimals.

    They are decimals if their `size` is at most `decimal_to`, and percent if it is above
    `percent_from`. Between the two it takes a % in the heading, which with `heading_wins` settles
    it at any size.
    """

    size: Literal["largest", "median", "sum"]
    decimal_to: float
    percent_from: float
    heading_wins: bool = False


class Bounds(NamedTuple):
    """The least and the most that a number may be, and what an error says of one outside."""

    least: float
    most: float
    fault: str


class Field(NamedTuple):
    """One column of a schema, under any of its `headings`.

    The `parser` "price" takes a stray word among numbers as no price, and "word" looks each cell up
    in `words`. `blank` is what an empty cell among filled ones is reported as; in a `required`
    field it is an error.
    """

    headings: str
    parser: Literal["text", "number", "price", "date", "expiry", "word"] = "number"
    unit: Unit | None = None
    bounds: Bounds | None = None
    blank: str = ""
    required: bool = False
    words: Mapping[str, float] = {}


@dataclass(frozen=True, eq=False)
class Schema:
    """A kind of table. It `needs` a field of each group, and `plainest` tells a user its form.

    Of a group of `rivals`, only one is read. An `open` schema has more fields than it lists.
    """

    kind: str
    plainest: str
    fields: Mapping[str, Field]
    needs: Sequence[Sequence[str]] = ()
    rivals: Sequence[Sequence[str]] = ()
    open: bool = False

    @functools.cached_property
    def names(self) -> Vocabulary:
        return {name: tuple(field.headings.split()) for name, field in self.fields.items()}


def _words(*meanings: tuple[float, str]) -> dict[str, float]:
    return {word: meaning for meaning, words in meanings for word in words.split()}


_TICKER = (
    "ticker underlyingsymbol underlyingticker tickersymbol stockticker holdingticker issuerticker "
    "tckrsymb actsymbol undsymbol symbol stocksymbol bloombergticker bbgticker ric sym "
    "emittententicker holdingsticker chainsymbol securitysymbol "
)
_SPOT = (
    "spot spotprice underlyingprice underlyinglast underlyingclose underlyingvalue underlyingspot "
    "underlyingmid undrlygpric activeunderlyingprice undprice stockprice stkpx indexlevel s0 "
    "underlyingclosingprice underlyingcloseprice underlyinglastprice stockpriceclose "
    "stockpriceforiv spotref indexprice estimateddeliveryprice "
)
_EXPIRY = (
    "expiry expiration expirydate expirationdate expirydt expiredate expdate exdate xprydt "
    "expirdate maturitydate maturity expiries expirations maturities expires exp tenor term "
    "lasttradedateorcontractmonth contractdate contractmonth expirymonth verfall verfallstag "
)
_YEARS = (
    "years timetoexpiry timetomaturity timetoexpiration yearstoexpiry yearstomaturity yearfraction "
    "expiryyears maturityyears tenoryears ttm tte tau t "
)
_DAYS = (
    "days dte daystoexpiry daystoexpiration daystomaturity expirydays maturitydays tenordays dtm "
)
_DATE = (
    "valuationdate quotedate asofdate asof pricedate pricingdate datadate snapshotdate date "
    "askdate tradedate traddt businessdate bizdt timestamp quotedatetime quotetime datetime "
    "tsrecv tsevent windowstart creationtimestamp cdate "
)
_YIELD = "dividendyield divyield yield q "
_CASH_A_YEAR = "dividendrate annualdividend trailingannualdividendrate "


_TINY = 1e-300
_POSITIVE = Bounds(_TINY, math.inf, "is not a positive price. Correct it.")
# Vendors write 0 for a spot or a forward that they lack.
_UNSIGNED = _POSITIVE._replace(least=0)

VOL_UNIT = Unit("median", 1, 4.999)
DELTA_UNIT = Unit("largest", 1.5, 1.5)
RATE_UNIT = Unit("largest", HIGHEST_RATE, math.inf, heading_wins=True)
# Publishers write percent without saying so, and seldom of a rate above 10%.
PUBLISHED_RATE_UNIT = Unit("largest", 0.1, HIGHEST_RATE, heading_wins=True)
WEIGHT_UNIT = Unit("sum", 1.5, 1.5, heading_wins=True)
_MONEYNESS_UNIT = Unit("median", 10, 10)
# A pegged currency's vol is below 1%.
_FX_VOL_UNIT = Unit("largest", 0.5, 1, heading_wins=True)
_CORRELATION_UNIT = Unit("largest", 1, 4.999)

# What a heading may say of its numbers' unit, in brackets: "Tenor (M)", "Notional (000s)".
TIME_UNITS = {
    word: words[0]
    for words in ("d day days", "w wk week weeks", "m mo mth month months", "y yr year years")
    for word in words.split()
}
SCALES = _words(
    (1e-4, "bp bps"),
    (1e-2, "cent cents pence gbx"),
    (1e3, "k 000 000s thousand thousands"),
    (1e6, "m mm mn mio million millions"),
)

EXPIRY_FIELDS = ("expiry", "years", "days", "months")
PRICE_FIELDS = ("bid", "ask", "mid", "close", "settlement")
VOL_FIELDS = ("vol", "bid_vol", "ask_vol")
LEVEL_FIELDS = ("strike", "moneyness", "forward_moneyness", "log_moneyness", "delta", "unnamed")
SIZE_FIELDS = ("shares", "weight", "value")

QUOTES = Schema(
    "quotes",
    "The plainest forms are ticker,expiry,moneyness,vol and ticker,expiry,strike,type,bid,ask.",
    needs=(("ticker",), EXPIRY_FIELDS, LEVEL_FIELDS, (*PRICE_FIELDS, *VOL_FIELDS)),
    rivals=(EXPIRY_FIELDS, LEVEL_FIELDS, PRICE_FIELDS[2:], ("dividend_yield", "dividend_rate")),
    fields={
        "ticker": Field(
            _TICKER + "underlying underlier stock root optionroot asset productid basiswert", "text"
        ),
        "contract": Field(
            "contractsymbol optionsymbol occsymbol osisymbol optionticker contractid contractname "
            "contract option security securitydes instrumentname identifier description calls puts",
            "text",
        ),
        "root": Field("root optionroot rootsymbol tradingclass", "text"),
        "instrument": Field("instrument instrumenttype fininstrmtp securitytype sectype", "text"),
        "expiry": Field(_EXPIRY, "expiry"),
        "years": Field(_YEARS, "expiry"),
        "days": Field(_DAYS + "period", "expiry"),
        "months": Field("months expirymonths maturitymonths tenormonths", "expiry"),
        "strike": Field(
            "strike strikeprice strikepr strkpric strikes exerciseprice implstrike pricestrike "
            "basispreis k"
        ),
        "moneyness": Field(
            "moneyness spotmoneyness relativestrike strikespot ks ks0 mny", unit=_MONEYNESS_UNIT
        ),
        "forward_moneyness": Field(
            "forwardmoneyness fwdmoneyness strikeforward kf", unit=_MONEYNESS_UNIT
        ),
        "log_moneyness": Field(
            "logmoneyness logforwardmoneyness logstrike lnkf logkf",
            bounds=Bounds(-10, 10, "is not a log of strike over forward."),
            required=True,
        ),
        "delta": Field("delta"),
        "unnamed": Field("unnamedlevel"),
        "type": Field(
            "optiontype optiontyp optntp opttype putcall callput cpflag cp pc right type side "
            "contracttype callorput putorcall putcallind putcallindicator callputflag kind flag",
            "word",
            words=_words(
                (Side.CALL, "c call calls ce ca calloption"),
                (Side.PUT, "p put puts pe pa putoption"),
                (Side.FUTURE, "f fut future futures forward fwd xx ff"),
            ),
        ),
        "bid": Field(
            "bid bidprice bestbid bidpx pxbid bid1545 bideod closebid bidpx00 bestbidprice geld",
            "price",
        ),
        "ask": Field(
            "ask askprice bestask bestoffer offer offerprice askpx pxask ask1545 askeod closeask "
            "askpx00 bestaskprice brief",
            "price",
        ),
        "mid": Field(
            "price optionprice mid midprice midpoint pxmid mark markprice premium", "price"
        ),
        "close": Field(
            "close closeprice closingprice clspric last lastprice lastsale ltp pxlast "
            "lasttradedprice lasttradeprice lastpric latest",
            "price",
        ),
        "settlement": Field(
            "settle settlement settlementprice settleprice settlepr sttlmpric pxsettle settl",
            "price",
        ),
        "volume": Field(
            "volume contracts noofcontracts ttltradgvol totalvolume tradevolume tradedvolume "
            "totaltradedvolume tradedcontracts volm pxvolume",
            "price",
        ),
        "vol": Field(
            "impliedvol impliedvolatility implvolatility implvol impvol midvol volmid midiv ivmid "
            "iv ivm ivol ivolmid markiv volatility vol vols sigma",
            unit=VOL_UNIT,
        ),
        "bid_vol": Field(
            "bidvol volbid bidiv ivbid ivb ivolbid bidimpliedvol bidimpliedvolatility",
            unit=VOL_UNIT,
        ),
        "ask_vol": Field(
            "askvol volask askiv ivask iva ivolask askimpliedvol askimpliedvolatility",
            unit=VOL_UNIT,
        ),
        "forward": Field(
            "forward forwardprice fwd fwdprice impliedforward impfwd ifwd future futureprice "
            "futuresprice f",
            bounds=_UNSIGNED,
            blank="where the forward comes from the expiry's other rows, or is implied",
        ),
        "spot": Field(_SPOT + "underlying s", bounds=_UNSIGNED),
        "date": Field(_DATE, "date", blank="where the quote was taken to be of the valuation date"),
        "exercise": Field(
            "exercise exercisestyle exercisetype optionstyle style",
            "word",
            blank="where the style is as if the file did not state it",
            words=_words((1, "a amer american"), (0, "e euro european")),
        ),
        "settles": Field(
            "settlementtype settletype settlementtime expirytod amsettlement ampm",
            "word",
            words=_words((1, "am morning"), (0, "pm afternoon")),
        ),
        "time": Field("quotetime time", "text"),
        "size": Field(
            "contractsize multiplier sharespercontract",
            "word",
            words=_words((1, "nonstandard adjusted mini")),
        ),
        "nonstandard": Field(
            "nonstandard isnonstandard isadjusted ssflag", "word", words=_words((1, "1 true yes y"))
        ),
        "dividend_yield": Field(_YIELD, unit=RATE_UNIT),
        "dividend_rate": Field(_CASH_A_YEAR),
    },
)

WEIGHTS = Schema(
    "weights",
    "A weights file has the columns ticker, shares (or weight) and spot.",
    needs=(("ticker",), (*SIZE_FIELDS, "spot")),
    rivals=(("dividend_yield", "dividend_rate"),),
    fields={
        "ticker": Field(
            _TICKER
            + "code stock constituent member underlying asset identifier security isin name",
            "text",
        ),
        "shares": Field(
            "shares sharesheld indexshares numberofshares noofshares sharesparvalue sharespar "
            "sharequantity quantity qty units position nominal nominale sharepar sharesindex"
        ),
        "weight": Field(
            "weight weights weighting weightings weightage indexweight portfolioweight fundweight "
            "ofnetassets netassets offund offunds ofportfolio ofassets holdingpercent allocation "
            "wgt weightindex weightfund weightportfolio percentnetassets percentassets percentfund "
            "percentportfolio portfolio tna gewichtung"
        ),
        "value": Field("marketvalue mktvalue mktval freefloatmarketcap marketcap marktwert"),
        "spot": Field(
            _SPOT + "price lastprice last pxlast close closeprice closingprice marketprice "
            "shareprice kurs",
            bounds=_POSITIVE,
        ),
        "dividend_yield": Field(_YIELD, unit=RATE_UNIT),
        "dividend_rate": Field(_CASH_A_YEAR),
        "asset_class": Field(
            "assetclass assettype securitytype instrumenttype holdingtype classofshares "
            "anlageklasse",
            "text",
        ),
        "name": Field(
            "name securityname holdingname companyname company description securitydescription "
            "holdings holding",
            "text",
        ),
        "sector": Field(
            "sector gicssector gicssectorname sectorname sektor industrysector icbindustry "
            "industry",
            "text",
        ),
        "date": Field(_DATE, "date"),
        "exchange": Field("exchange börse", "text"),
        "currency": Field("marketcurrency marktwährung", "text"),
    },
)

HISTORY = Schema(
    "history",
    "A history has a date, then one column of closes per ticker.",
    needs=(("date",), ("close",)),
    fields={
        "date": Field(_DATE + "dates datum data day time", "date"),
        "ticker": Field(_TICKER, "text", required=True),
        "close": Field(
            "adjclose adjustedclose close closelast closeprice closingprice pxlast lastprice last "
            "price zamkniecie schlusskurs"
        ),
        "high": Field("high pxhigh"),
        "low": Field("low pxlow"),
        "open": Field("open otwarcie pxopen"),
        "volume": Field("volume vol pxvolume"),
    },
)

RATES = Schema(
    "rates",
    "A zero curve has the columns expiry and rate (or discount_factor).",
    needs=(("rate", "discount"), (*EXPIRY_FIELDS, "date")),
    rivals=(("rate", "discount"), EXPIRY_FIELDS),
    fields={
        "expiry": Field(_EXPIRY + "pillar enddate", "expiry"),
        "years": Field(_YEARS + "time", "expiry"),
        "days": Field(_DAYS, "expiry"),
        "months": Field("months", "expiry"),
        "date": Field(_DATE + "observationdate newdate effectivedate", "expiry"),
        "rate": Field(
            "zerorate rate zero rates spotrate zeroyield paryield parrate par treasuryyield "
            "treasuryrate cmt yieldtomaturity ytm yield interestrate r",
            unit=RATE_UNIT,
            required=True,
        ),
        "discount": Field(
            "discountfactor discount df",
            bounds=Bounds(_TINY, 2, "is not a discount factor. Correct it."),
            required=True,
        ),
    },
)

DIVIDENDS = Schema(
    "dividends",
    "A dividends file has the columns ticker, ex_date and amount.",
    needs=(("amount",), EXPIRY_FIELDS[:3]),
    rivals=(EXPIRY_FIELDS[:3],),
    fields={
        "ticker": Field(_TICKER + "underlying stock", "text", required=True),
        "expiry": Field(
            "exdate exdividenddate exdivdate exdividend exeffdate dividenddate exdt date caldt",
            "expiry",
        ),
        "years": Field("years time t", "expiry"),
        "days": Field("days", "expiry"),
        "type": Field("dividendtype distributiontype type", "text"),
        "date": Field("asof asofdate valuationdate snapshotdate quotedate", "date"),
        "amount": Field(
            "amount dividend dividends cashamount dividendamount cash dividendpershare dps divamt",
            bounds=Bounds(0, math.inf, "is not an amount of cash per share. Correct it."),
            required=True,
        ),
    },
)

QUANTO = Schema(
    "quanto",
    "A quanto file has the columns ticker, rate, fx_vol and fx_correlation.",
    needs=(("ticker",), ("rate",), ("fx_vol",), ("fx_correlation",)),
    fields={
        "ticker": Field(_TICKER + "underlying index stock", "text", required=True),
        "rate": Field(
            "rate foreignrate localrate interestrate",
            unit=RATE_UNIT,
            bounds=Bounds(-HIGHEST_RATE, HIGHEST_RATE, "is not an interest rate. Correct it."),
            required=True,
        ),
        "fx_vol": Field(
            "fxvol fxvolatility currencyvol currencyvolatility",
            unit=_FX_VOL_UNIT,
            bounds=Bounds(0, 1, "is not a vol from 0 to 100%. Correct it."),
            required=True,
        ),
        "fx_correlation": Field(
            "fxcorrelation fxcorr quantocorrelation quantocorr correlation rho",
            unit=_CORRELATION_UNIT,
            bounds=Bounds(-1, 1, "is not a correlation from -1 to 1. Correct it."),
            required=True,
        ),
    },
)

CORRELATION = Schema(
    "correlation", "Put the same tickers along its top row and down its first column.", {}
)

# Its other fields are the products' terms, each under its own name.
TRADES = Schema(
    "trades",
    "A table of trades has a column for each key of a trade.",
    needs=(("product",), ("basket", "weights")),
    open=True,
    fields={
        "id": Field("id tradeid trade", "text"),
        "product": Field("product producttype", "text"),
        "basket": Field("basket underlying underlyings", "text"),
        "weights": Field("weights", "text"),
        "start": Field("start strikedate startdate", "date"),
        "type": Field("type optiontype callput putcall", "word", words=QUOTES.fields["type"].words),
        "strike": Field("strike"),
        "expiry": Field(
            "expiry maturity expiration expirydate maturitydate expirationdate", "expiry"
        ),
        "notional": Field("notional quantity qty position size"),
        "knock_in": Field("knockin kibarrier knockinbarrier kilevel ki"),
        "side": Field(
            "buysell bs longshort side direction position action",
            "word",
            words=_words(
                (1, "buy b bought bot long l"), (-1, "sell s sold sld short write written")
            ),
        ),
    },
)

# Its other fields are the shocks, such as `spot UNH`.
SHOCKS = Schema(
    "shocks",
    "Head the columns scenario, spot, vol, correlation and rate, or such as `spot UNH`.",
    open=True,
    fields={"scenario": Field("scenario scenarios scenarioname scenarioid name id label", "text")},
)

MARKET_SCHEMAS = (QUOTES, WEIGHTS, HISTORY, RATES, DIVIDENDS, QUANTO)
KINDS = tuple(schema.kind for schema in (*MARKET_SCHEMAS, CORRELATION, TRADES, SHOCKS))
