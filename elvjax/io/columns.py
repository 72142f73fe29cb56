"""The usual names of columns. Within a field, an earlier name wins over a later one."""

import functools
import re
from collections.abc import Mapping, Sequence

Vocabulary = Mapping[str, Sequence[str]]


def _vocabulary(**fields: str) -> Vocabulary:
    return {field: tuple(names.split()) for field, names in fields.items()}


_TICKER = (
    "ticker underlyingsymbol underlyingticker tickersymbol stockticker holdingticker issuerticker "
    "tckrsymb actsymbol undsymbol symbol stocksymbol bloombergticker bbgticker ric sym "
)
_SPOT = (
    "spot spotprice underlyingprice underlyinglast underlyingclose underlyingvalue underlyingspot "
    "underlyingmid undrlygpric activeunderlyingprice undprice stockprice stkpx indexlevel s0 "
)
_EXPIRY = (
    "expiry expiration expirydate expirationdate expirydt expiredate expdate exdate xprydt "
    "expirdate maturitydate maturity expiries expirations maturities expires exp tenor term "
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
    "tradedate traddt businessdate bizdt timestamp quotedatetime quotetime datetime "
)
_YIELD = "dividendyield divyield dividendrate yield q "

QUOTES = _vocabulary(
    ticker=_TICKER + "underlying underlier stock root optionroot asset",
    contract="contractsymbol optionsymbol occsymbol osisymbol optionticker contractid contractname "
    "contract option security securitydes instrumentname identifier description calls puts",
    root="root optionroot rootsymbol tradingclass",
    instrument="instrument instrumenttype fininstrmtp securitytype sectype",
    expiry=_EXPIRY,
    years=_YEARS,
    days=_DAYS,
    months="months expirymonths maturitymonths tenormonths",
    strike="strike strikeprice strikepr strkpric strikes exerciseprice implstrike k",
    moneyness="moneyness spotmoneyness relativestrike strikespot ks ks0 mny",
    forward_moneyness="forwardmoneyness fwdmoneyness strikeforward kf",
    log_moneyness="logmoneyness logforwardmoneyness logstrike lnkf logkf",
    delta="delta",
    side="optiontype optiontyp optntp opttype putcall callput cpflag cp pc right type side "
    "contracttype callorput putorcall kind flag",
    bid="bid bidprice bestbid bidpx pxbid bideod closebid bid1545",
    ask="ask askprice bestask bestoffer offer offerprice askpx pxask askeod closeask ask1545",
    mid="price optionprice mid midprice pxmid mark markprice premium",
    close="close closeprice closingprice clspric last lastprice lastsale ltp pxlast "
    "lasttradedprice lasttradeprice lastpric",
    settlement="settle settlement settlementprice settleprice settlepr sttlmpric pxsettle",
    volume="volume contracts noofcontracts ttltradgvol totalvolume tradevolume tradedvolume "
    "totaltradedvolume volm pxvolume",
    vol="impliedvol impliedvolatility implvolatility implvol impvol midvol volmid midiv ivmid iv "
    "ivm ivol ivolmid markiv volatility vol vols sigma",
    bid_vol="bidvol volbid bidiv ivbid ivb ivolbid bidimpliedvol bidimpliedvolatility",
    ask_vol="askvol volask askiv ivask iva ivolask askimpliedvol askimpliedvolatility",
    forward="forward forwardprice fwd fwdprice impliedforward impfwd ifwd future futureprice "
    "futuresprice f",
    spot=_SPOT + "underlying s",
    date=_DATE,
    exercise="exercise exercisestyle exercisetype optionstyle style",
    size="contractsize multiplier sharespercontract",
    dividend_yield=_YIELD,
)
EXPIRY_FIELDS = ("expiry", "years", "days", "months")
PRICE_FIELDS = ("bid", "ask", "mid", "close", "settlement")
VOL_FIELDS = ("vol", "bid_vol", "ask_vol")
LEVEL_FIELDS = ("strike", "moneyness", "forward_moneyness", "log_moneyness", "delta")

WEIGHTS = _vocabulary(
    ticker=_TICKER + "code stock constituent member underlying asset identifier security name",
    shares="shares sharesheld indexshares numberofshares noofshares sharesparvalue sharespar "
    "sharequantity quantity qty units position nominal",
    weight="weight weights weighting weightage indexweight portfolioweight fundweight "
    "ofnetassets netassets offund offunds ofportfolio ofassets holdingpercent allocation wgt",
    value="marketvalue mktvalue mktval freefloatmarketcap marketcap",
    spot=_SPOT + "price lastprice last pxlast close closeprice closingprice marketprice shareprice",
    dividend_yield=_YIELD,
    asset_class="assetclass assettype securitytype instrumenttype holdingtype",
    name="name securityname holdingname companyname company description securitydescription",
    date=_DATE,
)

HISTORY = _vocabulary(
    date=_DATE + "dates day time",
    ticker=_TICKER,
    close="adjclose adjustedclose close closeprice closingprice pxlast last price",
)

CURVE = _vocabulary(
    expiry=_EXPIRY + "pillar enddate date",
    years=_YEARS + "time",
    days=_DAYS,
    months="months",
    rate="zerorate rate zero rates spotrate zeroyield yield interestrate r",
    discount="discountfactor discount df",
)

DIVIDENDS = _vocabulary(
    ticker=_TICKER + "underlying stock",
    expiry="exdate exdividenddate exdivdate exdividend dividenddate date",
    years="years time t",
    days="days",
    amount="amount dividend dividends cashamount dividendamount cash dividendpershare dps",
)

_KNOWN = {
    name
    for vocabulary in (QUOTES, WEIGHTS, HISTORY, CURVE, DIVIDENDS)
    for names in vocabulary.values()
    for name in names
} | {"id", "product", "basket"}


@functools.lru_cache(maxsize=4096)
def spellings(heading: str) -> tuple[str, ...]:
    """A heading in small letters and digits alone: whole, then without its unit."""
    text = heading.lower()
    unitless = re.sub(r"(?<=.)[(\[].*?[)\]]|[\s_](in[\s_])?(pct|percent)$|\bin %", "", text)
    return tuple(dict.fromkeys(re.sub(r"[\W_]", "", form) for form in (text, unitless)))


def is_known(heading: str) -> bool:
    return not _KNOWN.isdisjoint(spellings(heading))


def says_percent(heading: str) -> bool:
    return re.search(r"%|pct|percent", heading.lower()) is not None


def match_columns(header: Sequence[str], vocabulary: Vocabulary) -> dict[str, int]:
    """The position of each field that a header names."""
    positions: dict[str, int] = {}
    for position, heading in enumerate(header):
        positions.setdefault(spellings(heading)[0], position)
    taken = {name for names in vocabulary.values() for name in names}
    for position, heading in enumerate(header):
        # "Expiry (days)" is a column of days, and so not one of expiries.
        if spellings(heading)[0] not in taken:
            positions.setdefault(spellings(heading)[-1], position)
    return {
        field: positions[name]
        for field, names in vocabulary.items()
        if (name := next((name for name in names if name in positions), None))
    }
