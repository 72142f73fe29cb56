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

QUOTES = _vocabulary(
    ticker=_TICKER + "underlying underlier stock root optionroot asset productid basiswert",
    contract="contractsymbol optionsymbol occsymbol osisymbol optionticker contractid contractname "
    "contract option security securitydes instrumentname identifier description calls puts",
    root="root optionroot rootsymbol tradingclass",
    instrument="instrument instrumenttype fininstrmtp securitytype sectype",
    expiry=_EXPIRY,
    years=_YEARS,
    days=_DAYS + "period",
    months="months expirymonths maturitymonths tenormonths",
    strike="strike strikeprice strikepr strkpric strikes exerciseprice implstrike pricestrike "
    "basispreis k",
    moneyness="moneyness spotmoneyness relativestrike strikespot ks ks0 mny",
    forward_moneyness="forwardmoneyness fwdmoneyness strikeforward kf",
    log_moneyness="logmoneyness logforwardmoneyness logstrike lnkf logkf",
    delta="delta",
    unnamed="unnamedlevel",
    side="optiontype optiontyp optntp opttype putcall callput cpflag cp pc right type side "
    "contracttype callorput putorcall putcallind putcallindicator callputflag kind flag",
    bid="bid bidprice bestbid bidpx pxbid bid1545 bideod closebid bidpx00 bestbidprice geld",
    ask="ask askprice bestask bestoffer offer offerprice askpx pxask ask1545 askeod closeask "
    "askpx00 bestaskprice brief",
    mid="price optionprice mid midprice midpoint pxmid mark markprice premium",
    close="close closeprice closingprice clspric last lastprice lastsale ltp pxlast "
    "lasttradedprice lasttradeprice lastpric latest",
    settlement="settle settlement settlementprice settleprice settlepr sttlmpric pxsettle settl",
    volume="volume contracts noofcontracts ttltradgvol totalvolume tradevolume tradedvolume "
    "totaltradedvolume tradedcontracts volm pxvolume",
    vol="impliedvol impliedvolatility implvolatility implvol impvol midvol volmid midiv ivmid iv "
    "ivm ivol ivolmid markiv volatility vol vols sigma",
    bid_vol="bidvol volbid bidiv ivbid ivb ivolbid bidimpliedvol bidimpliedvolatility",
    ask_vol="askvol volask askiv ivask iva ivolask askimpliedvol askimpliedvolatility",
    forward="forward forwardprice fwd fwdprice impliedforward impfwd ifwd future futureprice "
    "futuresprice f",
    spot=_SPOT + "underlying s",
    date=_DATE,
    exercise="exercise exercisestyle exercisetype optionstyle style",
    settles="settlementtype settletype settlementtime expirytod amsettlement ampm",
    time="quotetime time",
    size="contractsize multiplier sharespercontract",
    nonstandard="nonstandard isnonstandard isadjusted ssflag",
    dividend_yield=_YIELD,
    dividend_rate=_CASH_A_YEAR,
)
EXPIRY_FIELDS = ("expiry", "years", "days", "months")
PRICE_FIELDS = ("bid", "ask", "mid", "close", "settlement")
VOL_FIELDS = ("vol", "bid_vol", "ask_vol")
LEVEL_FIELDS = ("strike", "moneyness", "forward_moneyness", "log_moneyness", "delta", "unnamed")

WEIGHTS = _vocabulary(
    ticker=_TICKER + "code stock constituent member underlying asset identifier security isin name",
    shares="shares sharesheld indexshares numberofshares noofshares sharesparvalue sharespar "
    "sharequantity quantity qty units position nominal nominale sharepar sharesindex",
    weight="weight weights weighting weightings weightage indexweight portfolioweight fundweight "
    "ofnetassets netassets offund offunds ofportfolio ofassets holdingpercent allocation wgt "
    "weightindex weightfund weightportfolio percentnetassets percentassets percentfund "
    "percentportfolio portfolio tna gewichtung",
    value="marketvalue mktvalue mktval freefloatmarketcap marketcap marktwert",
    spot=_SPOT + "price lastprice last pxlast close closeprice closingprice marketprice shareprice "
    "kurs",
    dividend_yield=_YIELD,
    dividend_rate=_CASH_A_YEAR,
    asset_class="assetclass assettype securitytype instrumenttype holdingtype classofshares "
    "anlageklasse",
    name="name securityname holdingname companyname company description securitydescription "
    "holdings holding",
    sector="sector gicssector gicssectorname sectorname sektor industrysector icbindustry industry",
    date=_DATE,
    exchange="exchange börse",
    currency="marketcurrency marktwährung",
)

HISTORY = _vocabulary(
    date=_DATE + "dates datum data day time",
    ticker=_TICKER,
    close="adjclose adjustedclose close closelast closeprice closingprice pxlast lastprice "
    "last price zamkniecie schlusskurs",
)

CURVE = _vocabulary(
    expiry=_EXPIRY + "pillar enddate",
    years=_YEARS + "time",
    days=_DAYS,
    months="months",
    date=_DATE + "observationdate newdate effectivedate",
    rate="zerorate rate zero rates spotrate zeroyield paryield parrate par treasuryyield "
    "treasuryrate cmt yieldtomaturity ytm yield interestrate r",
    discount="discountfactor discount df",
)

DIVIDENDS = _vocabulary(
    ticker=_TICKER + "underlying stock",
    expiry="exdate exdividenddate exdivdate exdividend exeffdate dividenddate exdt date caldt",
    years="years time t",
    days="days",
    amount="amount dividend dividends cashamount dividendamount cash dividendpershare dps divamt",
)

_KNOWN = {
    name
    for vocabulary in (QUOTES, WEIGHTS, HISTORY, CURVE, DIVIDENDS)
    for names in vocabulary.values()
    for name in names
} | {"id", "product", "basket"}


# Words that vendors shorten, and words that they add to a name without changing what it means.
_IN_FULL = {
    short: word
    for word, shorts in _vocabulary(
        price="px pr prc pric",
        date="dt",
        type="typ tp",
        underlying="und undl ul",
        exercise="exer",
        settlement="settlem",
        vol="volt",
        percent="pct",
    ).items()
    for short in shorts
}
_IDLE = re.compile(
    r"^((opt|option|cf|daily|day|details|(last|latest)? ?quote) )+| (of|in|the|asset|1545)\b"
)


@functools.lru_cache(maxsize=4096)
def spellings(heading: str) -> tuple[str, ...]:
    """A heading in small letters and digits alone: whole, then without its unit.

    If neither is a known name, the last is in plain words, where that is one: OPT_STRIKE_PX is
    strikeprice.
    """
    text = heading.lower()
    unitless = re.sub(r"(?<=.)[(\[].*?[)\]]|[\s_](in[\s_])?(pct|percent)$|\bin %", "", text)
    forms = [re.sub(r"[\W_]", "", form) for form in (text, unitless)]
    if _KNOWN.isdisjoint(forms):
        words = " ".join(_IN_FULL.get(word) or word for word in re.findall(r"[^\W_]+", unitless))
        plain = _IDLE.sub("", words).replace(" ", "")
        # Two letters may be a ticker.
        forms += [plain] if plain in _KNOWN and len(forms[0]) > 2 else []
    return tuple(dict.fromkeys(forms))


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
