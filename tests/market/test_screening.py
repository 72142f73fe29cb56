import numpy as np
import pandas as pd
import pytest

from elvjax import InputError
from tests.market.synthetic import RATE, black, chain, forward_errors, read, stale, worst_vol_error


def where(quotes, expiry, strike, side):
    return (quotes.expiry == expiry) & (quotes.strike == strike) & (quotes.type == side)


def test_a_sound_chain_loses_only_its_zero_bids():
    quotes = chain()
    market = read(quotes)
    assert {quote.reason for quote in market.dropped} == {"zero bid"}
    assert len(market.dropped) == (quotes.bid == 0).sum()
    assert worst_vol_error(market) < 1e-9
    assert abs(forward_errors(market)).max() < 1e-10
    assert market.screening().startswith(f"{len(quotes):,} quotes")
    assert all(((p.bid_vols < p.vols) & (p.vols < p.ask_vols)).all() for p in market.slices)


@pytest.mark.parametrize(
    ("bid", "ask", "reason"),
    [
        (3.0, 2.0, "crossed"),
        (0.0, 2.0, "zero bid"),
        (2.0, np.nan, "no ask"),
        (-1.0, 2.0, "negative price"),
        (np.nan, np.nan, "no price"),
        (120.0, 121.0, "above its no-arbitrage bound"),
        (9.0, 9.2, "stale: off the smile"),
    ],
)
def test_a_bad_quote_is_dropped_with_its_reason_and_row(bid, ask, reason):
    quotes = chain()
    row = where(quotes, 1.0, 120.0, "call")
    quotes.loc[row, ["bid", "ask"]] = bid, ask
    market = read(quotes)
    (quote,) = [q for q in market.dropped if (q.expiry, q.strike) == ("1", 120.0)]
    assert (quote.side, quote.reason) == ("call", reason)
    assert quote.place == f"the data frame, row {row.argmax() + 1}"
    assert worst_vol_error(market) < 1e-4


def test_pitfall_a_call_below_its_bound_is_dropped_and_the_rest_used():
    spot, years, rate = 4127.83, 133 / 252, 0.01
    strikes = np.array([3600.0, 3900.0, 4200.0, 4500.0, 4800.0])
    prices = np.exp(-rate * years) * black(spot * np.exp(rate * years), strikes, years, 0.2, "call")
    quotes = pd.DataFrame({"strike": [2600, *strikes], "price": [1529.75, *prices]})
    market = read(quotes.assign(ticker="SPX", expiry=years, type="call"), spot=spot, rate=rate)
    assert [(q.strike, q.reason) for q in market.dropped] == [
        (2600, "below its no-arbitrage bound")
    ]
    assert market.slices[0].vols == pytest.approx([0.2] * 5)


@pytest.mark.parametrize("seed", range(6))
def test_quotes_from_other_days_do_not_bend_the_smile(seed):
    """A sixth of the quotes are from days when the stock stood 6 to 15% away."""
    random = np.random.default_rng(seed)
    quotes = chain()
    old = random.random(len(quotes)) < 1 / 6
    spots = random.choice([85.0, 90.0, 94.0, 106.0, 111.0, 115.0], len(quotes))
    for spot in set(spots):
        then = chain(spot=spot, strikes=quotes.strike.unique())
        quotes.loc[old & (spots == spot), ["bid", "ask"]] = then[["bid", "ask"]]
    market = read(quotes)
    assert abs(forward_errors(market)).max() < 1e-3
    for part in market.slices:
        near = abs(part.log_moneyness) < 2 * 0.25 * np.sqrt(part.years)
        assert worst_vol_error(type(market)({}, (cut(part, near),))) < 0.005
    fresh = quotes[~old]
    sound = set(zip(fresh.expiry.map("{:g}".format), fresh.strike, fresh.type, strict=True))
    assert len(stale(market) & sound) < 0.01 * len(sound)


def cut(part, kept):
    arrays = (part.strikes, part.vols, part.bid_vols, part.ask_vols)
    return type(part)(part.ticker, part.years, part.label, part.forward, *(a[kept] for a in arrays))


@pytest.mark.parametrize("ratio", [0.5, 1.5, 2, 4, 10])
def test_a_run_from_before_a_split_is_dropped_though_it_is_the_longer(ratio):
    before = chain(
        spot=100.0 * ratio, strikes=np.arange(50 * ratio, 250 * ratio, 1.25), years=[1.0]
    )
    market = read(pd.concat([chain(), before]))
    assert abs(forward_errors(market)).max() < 1e-3
    assert worst_vol_error(market) < 0.01
    assert set(market.slices[3].strikes) >= set(read(chain()).slices[3].strikes)


def test_an_expiry_that_is_stale_throughout_is_dropped():
    then = chain(spot=106.0, years=[0.75], strikes=np.arange(70.0, 140.0, 5))
    market = read(pd.concat([chain(), then]))
    assert [part.years for part in market.slices] == [0.1, 0.25, 0.5, 1.0, 2.0]
    assert {q.reason for q in market.dropped if q.expiry == "0.75"} == {"stale: the whole expiry"}


@pytest.mark.parametrize("first_after", [0.25, 0.5, 2.0])
def test_a_large_dividend_is_not_taken_for_staleness(first_after):
    years, strikes = np.array([0.1, 0.25, 0.5, 1.0, 2.0]), np.arange(60.0, 150.0, 2.5)
    before = chain(years=years[years < first_after], strikes=strikes)
    after = chain(spot=94.0, years=years[years >= first_after], strikes=strikes)
    market = read(pd.concat([before, after]))
    assert not stale(market)
    assert forward_errors(market) == pytest.approx(-0.06 * (years >= first_after), abs=1e-9)


def test_one_stale_pair_does_not_set_a_forward():
    thin = chain(years=[0.75], strikes=np.arange(70.0, 140.0, 5))
    thin = thin[(thin.type == "call") == (thin.strike > 102)]
    then = chain(spot=110.0, years=[0.75], strikes=[95.0]).query("type == 'call'")
    assert abs(forward_errors(read(pd.concat([chain(), thin, then])))).max() < 1e-6


def test_a_sharp_but_sound_smile_keeps_every_quote():
    strikes = np.arange(80.0, 116.0)
    k = np.log(strikes / 100) - 0.025
    vols = np.sqrt((0.0004 + 0.03 * (-0.5 * k + np.hypot(k, 0.012))) / 0.08)  # SVI, with a corner
    sides = np.where(strikes < 100, "put", "call")
    prices = [black(100, *terms) for terms in zip(strikes, [0.08] * 36, vols, sides, strict=True)]
    quotes = pd.DataFrame({"strike": strikes, "type": sides, "bid": prices, "ask": prices})
    quotes = quotes.assign(
        ticker="AAA", expiry=0.08, bid=0.995 * quotes.bid, ask=1.005 * quotes.ask
    )
    assert not read(quotes, rate=0.0).dropped


def test_futures_give_forwards_and_untraded_closes_are_not_prices():
    quotes = chain(years=[0.5]).query("type == 'call' and 90 <= strike <= 120")
    quotes = quotes.assign(close=(quotes.bid + quotes.ask) / 2, volume=10).drop(
        columns=["bid", "ask"]
    )
    quotes.loc[quotes.strike == 110, ["close", "volume"]] = 30.0, 0
    future = {"ticker": "AAA", "expiry": 0.5, "type": "XX", "volume": 5}
    future["close"] = 100 * np.exp((RATE - 0.015) * 0.5)
    market = read(pd.concat([pd.DataFrame([future]), quotes]))
    assert market.slices[0].forward == pytest.approx(future["close"])
    assert [(q.strike, q.reason) for q in market.dropped] == [(110, "not traded")]
    assert worst_vol_error(market) < 1e-9


def test_expired_repeated_and_adjusted_series_are_dropped():
    quotes = chain(years=[1.0], strikes=np.arange(80.0, 125.0, 5))
    terms = zip(quotes.type, quotes.strike, strict=True)
    codes = [f"{side[0].upper()}{int(1000 * strike):08}" for side, strike in terms]
    prices = quotes[["bid", "ask"]]
    market = read(
        pd.concat(
            [
                prices.assign(symbol=[f"AAA270710{code}" for code in codes]),
                prices.assign(symbol=[f"AAA270710{code}" for code in codes], ask=prices.ask),
                (prices / 2).assign(symbol=[f"AAA1  270710{code}" for code in codes]),
                prices.assign(symbol=[f"AAA260710{code}" for code in codes]),
            ]
        ),
        date="2026-07-10",
    )
    reasons = pd.Series([quote.reason for quote in market.dropped]).value_counts().to_dict()
    assert reasons == {"duplicate": 18, "adjusted contract": 18, "expired": 18}
    assert worst_vol_error(market) < 1e-9


def test_a_vendors_vols_are_ignored_beside_prices():
    assert worst_vol_error(read(chain().assign(iv=0.9))) < 1e-9


def test_an_unstated_exercise_style_is_assumed_aloud():
    assert any("taken as European" in note for note in read(chain(), exercise=None).warnings)
    stated = read(chain().assign(exercise="European"), exercise="american")
    assert any("despite --exercise" in note for note in stated.warnings)
    assert worst_vol_error(stated) < 1e-9


def test_a_spot_of_another_day_is_reported_and_one_in_another_unit_refused():
    market = read(chain(), spot=96.0)
    assert any("implies another spot" in note for note in market.warnings)
    assert worst_vol_error(market) < 1e-9
    with pytest.raises(InputError, match="--spot AAA=PRICE"):
        read(chain(), spot=10_000.0)


def test_a_later_expiry_exposes_stale_puts_that_outnumber_their_side():
    week = chain(years=[0.02], strikes=[95.0, 97.5, 100.0, 102.5])
    old = chain(spot=88.0, years=[0.02], strikes=[107.5, 110.0, 120.0]).query("type == 'put'")
    market = read(pd.concat([chain(), week, old]))
    assert stale(market) == {("0.02", strike, "put") for strike in (107.5, 110.0, 120.0)}
    assert "stale: dearer than a later expiry" in {quote.reason for quote in market.dropped}
    assert market.slices[0].vols.max() < 0.4


def test_the_high_vols_of_an_earnings_week_are_not_stale():
    years = np.array([0.02, 0.04, 0.1, 0.25])
    levels = np.sqrt(0.25**2 + 0.1**2 / years)
    quotes = [chain(years=[time], level=level) for time, level in zip(years, levels, strict=True)]
    assert not stale(read(pd.concat([chain(years=[0.005]), *quotes])))


def test_a_smile_that_is_dearer_throughout_is_left_for_the_surface_to_name():
    market = read(pd.concat([chain(years=[0.45], level=0.6), chain(years=[0.5, 0.55])]))
    assert not stale(market)


def test_pitfall_stale_puts_do_not_bend_the_first_weeks_of_the_sp500(data):
    folder, names = data / "sp500_2026-07-10", ["D", "J", "CHD", "GIS", "GPN", "SJM", "DUK", "EIX"]
    quotes, weights = (
        pd.read_csv(folder / file).query("ticker in @names", local_dict={"names": names})
        for file in ("chains.csv.gz", "weights_SPY.csv")
    )
    market = read(quotes, weights, date="2026-07-10", exercise="american")
    first = {part.ticker: part for part in market.slices if part.label == "2026-07-17"}
    levels = {name: np.interp(0, first[name].log_moneyness, first[name].vols) for name in names}
    assert all(0.15 < level < 0.4 for level in levels.values()), levels
    assert levels["D"] == pytest.approx(0.2, abs=0.02)
    dropped = {
        (q.ticker, q.strike)
        for q in market.dropped
        if q.expiry == "2026-07-17" and "stale" in q.reason
    }
    assert dropped >= {("D", 75), ("DUK", 140), ("EIX", 85), ("GIS", 60), ("GPN", 95), ("SJM", 75)}
