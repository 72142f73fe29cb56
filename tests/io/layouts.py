"""Small synthetic files in the layouts that vendors use, and how to read them."""

from elvjax.io.hints import Hints
from elvjax.io.pipeline import Kind, read_one
from elvjax.io.schemas import CORRELATION

CHAINS = {
    "long": """Symbol,Expiration Date,Put/Call,Strike Price,Best Bid,Best Offer,Type
        XYZ,18-Dec-2026,C,95,8.1,8.3,equity
        XYZ,18-Dec-2026,P,95,2.1,2.2,equity""",
    "occ": """contractSymbol,bid,ask
        XYZ   261218C00095000,8.1,8.3
        O:XYZ261218P00095000,2.1,2.2""",
    "bloomberg": """Ticker,PX_BID,PX_ASK
        XYZ US 12/18/26 C95 Equity,8.1,8.3
        XYZ US 12/18/26 P95 Equity,2.1,2.2""",
    "strike in thousandths": """ticker,symbol,exdate,cp_flag,strike_price,best_bid,best_offer
        XYZ,XYZ 261218C95,20261218,C,95000,8.1,8.3
        XYZ,XYZ 261218P95,20261218,P,95000,2.1,2.2""",
    "mirrored": """Symbol: XYZ,Expiry: 18 December 2026
        PUTS,,,,CALLS
        VOLUME,BID,ASK,STRIKE,BID,ASK,VOLUME
        -,2.1,2.2,95.00,8.1,8.3,"1,200"
        -,-,-,100.00,-,-,-""",
    "repeated": """Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask
        Fri Dec 18 2026,XYZ261218C00095000,8.1,8.3,95,XYZ261218P00095000,2.1,2.2""",
    "two strike columns": """Calls,,,,Puts
        Ticker,Strike,Bid,Ask,Ticker,Strike,Bid,Ask
        18-Dec-26 (161d); CSize 100,,,,,,,
        XYZ 12/18/26 C95,95,8.1,8.3,XYZ 12/18/26 P95,95,2.1,2.2""",
    "a type in each half": """ticker,expiry,Type,Bid,Ask,Strike,Type,Bid,Ask
        XYZ,2026-12-18,Put,2.1,2.2,95,Call,8.1,8.3""",
    "prefixed": """ticker,[EXPIRE_DATE],[C_BID],[C_ASK],[STRIKE],Put Bid,ask_put
        XYZ,2026-12-18,8.1,8.3,95,2.1,2.2""",
    "saved by pandas": """,ticker,expiry,Bid,Ask,Strike,Bid.1,Ask.1
        0,XYZ,2026-12-18,8.1,8.3,95,2.1,2.2""",
    "exchange": """TradDt,FinInstrmTp,TckrSymb,XpryDt,StrkPric,OptnTp,bid,ask,
        2026-07-10,STO,XYZ,2026-12-18,95,CE,8.1,8.3,
        2026-07-10,STO,XYZ,2026-12-18,95,PE,2.1,2.2,""",
    "described": """Financial Instrument,Bid,Ask
        XYZ Dec18'26 95 CALL,8.1,8.3
        XYZ 12/18/2026 95.00 P,$2.10,$2.20""",
    "shortened": """OPT_UNDL_TICKER,OPT_EXPIRE_DT,STRIKE_PRC,OPT_PUT_CALL,CF_BID,last_quote.ask
        XYZ,12/18/2026,95,Call,8.1,8.3
        XYZ,12/18/2026,95,Put,2.1,2.2""",
    "contract months": """Product ID;Contract Month;Typ;Basispreis;Geld;Brief
        XYZ;202612;C;95;8,1;8,3
        XYZ;Dec-26;P;95;2,1;2,2""",
    "a section a side": """Symbol: XYZ
        Calls
        Expiry,Strike,Bid,Ask
        2026-12-18,95,8.1,8.3
        Puts
        Expiry,Strike,Bid,Ask
        2026-12-18,95,2.1,2.2""",
    "sections of symbols": """Calls
        Contract Name,Last Trade Date (EDT),Strike,Bid,Ask
        XYZ261218C00095000,7/9/2026 3:59 PM,95,8.1,8.3
        Puts
        XYZ261218P00095000,7/10/2026 3:59 PM,95,2.1,2.2""",
    "the year in a section": """Symbol: XYZ,Taken on 7/10/26 16:00
        Exp. Date,Bid,Ask,Strike,Bid,Ask
        "December 18, 2026"
        Dec 18,8.1,8.3,95,2.1,2.2""",
    "the month as a letter": """Calls,Bid,Ask,Puts,Bid,Ask,
        26 Dec 95.00 (XYZ2618L95-E),8.1,8.3,26 Dec 95.00 (XYZ2618X95),2.1,2.2,""",
    "symbols without a day": """Ticker,Bid,Ask,Ticker,Bid,Ask
        18-Dec-26 (161d); CSize 100,,,,,
        XYZ 12 C95,8.1,8.3,XYZ US 12/26 P95 Equity,2.1,2.2""",
    "symbols of other brokers": """symbol,bid_px_00,ask_px_00,price
        XYZ_121826C95,8.1,8.3,7
        XYZ|20261218|95.00P,2.1,2.2,""",
    "a ticker in a sentence": """Option quotes for XYZ on 7/10/26 16:00
        Exp,Bid,Ask,Strike,Bid,Ask
        18 DEC 26,8.1,8.3,95,2.1,2.2
        18 DEC 26,<empty>,<empty>,100,<empty>,<empty>""",
    "a heading twice in each half": """Code,LAST,Mark,Last,Bid,Ask,Exp,Strike,Bid,Ask,Code,LAST,Last
        XYZ261218C95,8,8.2,8,8.1,8.3,18 DEC 26,95,2.1,2.2,XYZ261218P95,2,2""",
    "a code for each side": """ticker,cOpra,pOpra,expirDate,strike,cBidPx,cAskPx,pBidPx,pAskPx
        XYZ,XYZ261218C00095000,XYZ261218P00095000,12/18/2026,95,8.1,8.3,2.1,2.2""",
    "codes alone": """Symbol,Last,Bid,Ask,Symbol,Last,Bid,Ask
        XYZ2618L95,8,8.1,8.3,XYZ2618X95,2,2.1,2.2""",
    "codes of crypto venues": """instrument_name,best_bid_price,best_ask_price
        XYZ-USD-261218-95-C,8.1,8.3
        XYZ_USDC-18DEC26-95-P,2.1,2.2""",
    "codes of India": """tradingsymbol,bid,ask
        XYZ26D1895CE,8.1,8.3
        NSE:XYZ26D1895PE,2.1,2.2""",
    "a side in the strike": """Symbol,Exp Date,Strike,Bid,Ask
        XYZ,2026-12-18,95.00C,8.1,8.3
        XYZ,2026-12-18,95.00P,2.1,2.2""",
    "a side in each of two strikes": """Symbol,Exp Date,Strike,Bid,Ask,Strike,Bid,Ask
        XYZ,2026-12-18,95.00C,8.1,8.3,95.00P,2.1,2.2""",
    **{
        f"flagged by {heading}": f"""ticker,expiry,strike,{heading},bid,ask
        XYZ,2026-12-18,95,{call},8.1,8.3
        XYZ,2026-12-18,95,{put},2.1,2.2"""
        for heading, call, put in (("is_call", True, False), ("put", 0, 1), ("cp", 1, -1))
    },
}

MONEYNESS, STRIKES, DELTAS = (1, [0.9, 1.1]), (0, [4500, 5500]), (3, [-0.25, 0.25])
GRIDS = {
    "Maturity,4500,5500\n3M,24,18\n1Y,22,19": (STRIKES, ["3m", "1y"]),
    "SPX vols\n,90%,110%\n3M,24%,18%\n1Y,22%,19%": (MONEYNESS, ["3m", "1y"]),
    "K\\T,0.25,1,2\n0.9,0.24,0.22,0\n1.1,0.18,0.19,0": (MONEYNESS, ["0.25", "1"]),
    ",4500,5500\n0.25,24,18\n1,22,19": (STRIKES, ["0.25", "1"]),
    "Strike,2026-12-18,2027-06-17\n4500,24,22\n5500,18,19": (STRIKES, ["2026-12-18", "2027-06-17"]),
    "90%,110%,Tenor\n24,18,3M\n22,19,1Y": (MONEYNESS, ["3m", "1y"]),
    "Vols from call prices\n3M,1Y,K\n24,22,4500\n18,19,5500": (STRIKES, ["3m", "1y"]),
    "5000,4500,5500,years,\n,24,18,0.25,\n0,22,19,1,": (STRIKES, ["0.25", "1"]),
    "Days,25DP,25DC\n30,24,18\n360,22,19": (DELTAS, ["30d", "360d"]),
    "Delta,30D,360D\n-25,24,22\n25,18,19": (DELTAS, ["30d", "360d"]),
    "Tenor,ImpFwd,90%,110%\n,,4500,5500\n3M,5010,24,18\n1Y,5040,22,19": (MONEYNESS, ["3m", "1y"]),
    "Exp,90%,110%\nDec 2026,24,18\n,4500,5500\nMAR27,22,19\n,4500,5500": (
        MONEYNESS,
        ["2026-12-18", "2027-03-19"],
    ),
    "Security,SPX Index\nDates,PX_LAST,30DAY_IMPVOL_90.0%MNY_DF,30DAY_IMPVOL_110.0%MNY_DF,"
    "3MTH_IMPVOL_90.0%MNY_DF,3MTH_IMPVOL_110.0%MNY_DF\n2026-07-10,5000,24,18,22,19": (
        MONEYNESS,
        ["30d", "3m"],
    ),
    ",SPX Index\nPX_LAST,5000\n1M_PUT_IMP_VOL_25DELTA_DFLT,24\n1M_CALL_IMP_VOL_25DELTA_DFLT,18\n"
    "2M_PUT_IMP_VOL_25DELTA_DFLT,22\n2M_CALL_IMP_VOL_25DELTA_DFLT,19": (DELTAS, ["1m", "2m"]),
    "ticker,tradeDate,expirDate,stockPrice,mwVol,vol100,vol75,vol25,vol0,atmiv\n"
    "SPX,2026-07-10,2026-12-18,5000,.01,.5,.24,.18,.3,.2\n"
    "SPX,2026-07-10,2027-03-19,5000,.01,.5,.22,.19,.3,.2": (
        (3, [0.75, 0.25]),
        ["2026-12-18", "2027-03-19"],
    ),
    "period,strike,out-of-the-money %,Call/Put,IV,delta\n30,4500,10,P,.24,-.1\n"
    "30,5500,10,C,.18,.1\n90,4500,10,P,.22,-.2\n90,5500,10,C,.19,.2": (STRIKES, ["30d", "90d"]),
    "days,delta,cp_flag,impl_volatility\n30,-25,P,.24\n30,25,C,.18\n91,-25,P,.22\n91,25,C,.19": (
        DELTAS,
        ["30d", "91d"],
    ),
}

FUND = """A synthetic fund
    Holdings as of,"Apr 06, 2026"
    Shares Outstanding,"743,100.00"

    Ticker,Name,Asset Class,Market Value,Weight (%),Shares,Price
    CASH,A BANK,Equity,"6,000,000.00",60.00,"60,000.00",100.00
    NA,DOLLAR SHOPS,Equity,"3,900,000.00",39.00,"78,000.00",50.00
    USD,USD CASH,Cash,"100,000.00",1.00,"100,000.00",100.00
    ESM6,EMINI JUN 26,Futures,0.00,0.00,4.00,"6,132.00"
    ,Total,,"10,000,000.00",100.00,,

    Holdings may change, and past returns, as ever, promise nothing."""


def saved(folder, text, name="file.csv"):
    (folder / name).write_text("\n".join(line.strip() for line in text.splitlines()), "utf-8")
    return folder / name


def first_table(source, schema=CORRELATION, **hints):
    """The likeliest table of a source, with nothing parsed."""
    return read_one(source, Kind(schema, [], lambda table: table), Hints(**hints)).data
