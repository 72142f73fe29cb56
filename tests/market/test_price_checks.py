"""Synthetic Black prices, misread on purpose, against their own stated vols and parity."""

import dataclasses
import datetime

import numpy as np
import pytest
from scipy.special import ndtr

from elvjax.errors import InputError, collected
from elvjax.io.hints import Hints
from elvjax.io.quotes.sources import read_quotes
from elvjax.market.chain import Chain
from elvjax.market.price_checks import checked_prices
from tests.io.layouts import saved

DAY = datetime.date(2027, 3, 1)


def chain_of(
    folder,
    spot=2000.0,
    vol=0.4,
    sides=(1, -1),
    stated=None,
    misread=lambda p: p,
    rate=0,
    days=(30, 91),
):
    """The chain as the file gives it, and the true prices."""
    side, days, k = (a.ravel() for a in np.meshgrid(sides, days, np.linspace(0.7, 1.3, 25)))
    deviation, discount = vol * np.sqrt(days / 365), np.exp(-rate * days / 365)
    d = deviation / 2 - np.log(k * discount) / deviation
    prices = spot * side * (ndtr(side * d) - k * discount * ndtr(side * (d - deviation)))
    vols = np.broadcast_to(vol if stated is None else stated, prices.shape)
    rows = zip(days, np.where(side > 0, "C", "P"), k * spot, misread(prices), vols, strict=True)
    lines = ["days,type,strike,price,iv", *(",".join(map(str, row)) for row in rows)]
    return read_quotes(saved(folder, "\n".join(lines)), Hints(ticker="A")), prices


def checked(chain, spot=2000.0, unit=None):
    with collected() as notes:
        return checked_prices(chain, {"A": spot}, DAY, unit), " ".join(notes)


@pytest.mark.parametrize("seed", range(12))
def test_sound_prices_pass_untouched_and_in_silence(tmp_path, seed):
    random = np.random.default_rng(seed)
    spot, vol, rate = (
        10 ** random.uniform(-1, 5),
        random.uniform(0.08, 0.99),
        random.uniform(0, 0.1),
    )
    chain, prices = chain_of(tmp_path, spot, vol, rate=rate)
    found, notes = checked(chain, spot)
    assert (found.price == pytest.approx(prices), notes) == (True, "")


@pytest.mark.parametrize("evidence", [{}, {"sides": (1,)}, {"stated": np.nan}])
@pytest.mark.parametrize(
    ("unit", "said"), [(2000, "units of the underlying"), (20, "percent"), (0.01, "hundredths")]
)
def test_prices_in_another_unit_are_converted_aloud(tmp_path, evidence, unit, said):
    chain, prices = chain_of(tmp_path, misread=lambda p: p / unit, **evidence)
    found, notes = checked(chain)
    assert found.price == pytest.approx(prices)
    assert said in notes


def test_calls_and_puts_that_changed_places_are_put_back(tmp_path):
    chain, _ = chain_of(tmp_path)
    sides = chain.side.copy()
    chain.side[:] = -sides
    found, notes = checked(chain)
    assert (found.side == sides).all()
    assert "exchanged" in notes


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"stated": 0.8}, "0.5 times the vols.*--date"),
        ({"misread": lambda p: p / 7, "stated": np.nan}, "call minus put falls by 0.143"),
        ({"misread": lambda p: 0 * p + 3, "stated": np.nan}, "call minus put.*columns"),
    ],
)
def test_a_gross_mismatch_stops_and_names_the_flag_that_settles_it(tmp_path, fault, message):
    chain, _ = chain_of(tmp_path, **fault)
    with pytest.raises(InputError, match=f"{message}.*--price-unit currency"):
        checked(chain)
    found, notes = checked(chain, unit="currency")
    assert (found.price == chain.price).all()
    assert "do not fit" in notes


def test_stated_vols_that_are_noise_refuse_nothing(tmp_path):
    noise = np.random.default_rng(0).choice([1e-5, 0.0625, 0.125, 0.25, 0.5, 1.0], 100)
    assert checked(chain_of(tmp_path, stated=noise)[0])[1] == ""


def test_american_prices_on_a_stock_that_is_hard_to_borrow_pass(tmp_path):
    """Between the forward and the spot, call minus put may fall by up to 2 for a unit of strike."""
    rows = (f"182,C,{k},{101 - k}\n182,P,{k},{k - 66}" for k in range(70, 100, 5))
    path = saved(tmp_path, "\n".join(["days,type,strike,price", *rows]))
    assert checked(read_quotes(path, Hints(ticker="A")), spot=100)[1] == ""


def test_days_under_a_heading_of_years_are_refused(tmp_path):
    chain, _ = chain_of(tmp_path)
    chain.expiry[:] = np.where(chain.expiry == "30d", "7", "21")
    with pytest.raises(InputError, match=r"expiry 7 give 0\.1.* times the vols"):
        checked(chain)


@pytest.mark.parametrize("sides", [(1,), (-1,), (1, -1)])
@pytest.mark.parametrize("rate", [-0.03, 0.06])
def test_sound_prices_of_long_expiries_pass_whatever_their_carry(tmp_path, sides, rate):
    vols = np.linspace(0.2, 0.2001, 50 * len(sides))
    chain, _ = chain_of(tmp_path, vol=0.2, sides=sides, stated=vols, rate=rate, days=(1100, 1825))
    assert checked(chain)[1] == ""


def test_the_prices_of_one_wrong_ticker_among_sound_ones_are_dropped(tmp_path):
    sound, wrong = (chain_of(tmp_path, stated=vol)[0] for vol in (0.4, 0.8))
    other = dataclasses.replace(sound, ticker=np.full(len(sound), "B", object))
    wrong.ticker[:] = "C"
    with collected() as notes:
        found = checked_prices(
            Chain.join([sound, other, wrong]), dict.fromkeys("ABC", 2e3), DAY, None
        )
    assert (np.isnan(found.price) == (found.ticker == "C")).all()
    assert "They were dropped" in notes[0]
