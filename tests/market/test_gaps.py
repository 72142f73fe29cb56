import numpy as np
import pandas as pd
import pytest

from elvjax import InputError
from tests.market.synthetic import RATE, chain, read, true_vol

WEIGHTS = pd.DataFrame({"ticker": ["AAA", "BBB", "CCC"], "shares": [0.5, 0.3, 0.2], "spot": 100})


def market_with(*others, **options):
    quotes = [chain("IDX", level=0.2), chain("AAA"), chain("BBB"), *others]
    return read(pd.concat(quotes), WEIGHTS, "IDX", **options)


def test_a_member_without_quotes_is_an_error_that_names_the_flag():
    with pytest.raises(InputError, match=r"CCC \(20.0% of IDX\).*zero bid.*--proxy-missing"):
        market_with(chain("CCC").assign(bid=0.0))


def test_the_proxy_is_the_members_median_smile_on_its_own_forward():
    market = market_with(proxy_missing=True)
    assert any("stands in for CCC (20.0% of IDX)" in note for note in market.warnings)
    proxy = [part for part in market.slices if part.ticker == "CCC"]
    assert len(proxy) == 5
    for part in proxy:
        assert part.forward == pytest.approx(100 * np.exp(RATE * part.years))
        # The outermost points lie beyond the members' quotes, where their smiles are held flat.
        expected = true_vol(part.log_moneyness, part.years)
        assert part.vols[1:-1] == pytest.approx(expected[1:-1], abs=0.002)
        assert part.filled == tuple(part.strikes)


@pytest.mark.parametrize(
    ("years", "words"),
    [([0.1, 0.25], "end before"), ([1.0, 2.0], "start after"), ([0.1, 0.7, 2.0], "skip some")],
)
def test_expiries_that_do_not_line_up_are_reported_with_their_weight(years, words):
    notes = [note for note in market_with(chain("CCC", years=years)).warnings if "IDX's" in note]
    assert len(notes) == 1
    assert f"CCC (20.0% of IDX) {words}" in notes[0]


def test_a_thin_smile_keeps_its_level_and_borrows_a_shape():
    thin = chain("CCC", years=[2.0], strikes=[100.0, 110.0], level=0.3)
    market = market_with(chain("CCC", years=[0.1, 0.25, 0.5, 1.0]), thin)
    (part,) = [part for part in market.slices if part.filled]
    assert {100.0, 110.0} == set(part.strikes) - set(part.filled)
    near = abs(part.log_moneyness) < 0.7
    assert near.sum() > 4
    assert part.vols[near] == pytest.approx(true_vol(part.log_moneyness[near], 2.0, 0.3), abs=0.02)
    assert any("extended" in note and "20.0% of IDX" in note for note in market.warnings)


def test_an_index_without_quotes_is_an_error_even_with_proxies():
    with pytest.raises(InputError, match="no usable quotes for the index IDX"):
        read(chain("AAA"), WEIGHTS, "IDX", proxy_missing=True)
