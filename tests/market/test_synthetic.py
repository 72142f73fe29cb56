import numpy as np
import pytest

import elvjax as elv


def test_the_quotes_have_no_butterfly_arbitrage(small_market):
    forwards, years = np.array([(part.forward, part.years) for part in small_market.slices]).T
    strikes, vols = np.array([(part.strikes, part.vols) for part in small_market.slices]).swapaxes(
        0, 1
    )
    calls = np.asarray(elv.black_price(forwards[:, None], strikes, years[:, None], vols))
    slopes = np.diff(calls) / np.diff(strikes)
    assert np.all((slopes > -1) & (slopes < 0))
    assert np.all(np.diff(slopes) > 0)


def test_sampled_vols_agree_with_a_members_quotes(small_market):
    """The two come from different methods: sampling, and the characteristic function."""
    part = next(part for part in small_market.slices if (part.ticker, part.label) == ("S07", "1y"))
    sampled = small_market.true_vols("S07", "1y", part.strikes / small_market.spots["S07"])
    np.testing.assert_allclose(sampled, part.vols, atol=1e-3)


def test_the_files_hold_the_market(small_market, tmp_path):
    elv.write_synthetic(small_market, tmp_path)
    read = elv.read_market(tmp_path / "quotes.csv", tmp_path / "weights.csv", "INDEX", rate=0.03)
    assert read.spots == pytest.approx(small_market.spots)
    found = {(part.ticker, part.label): part for part in read.slices}
    for part in small_market.slices:
        assert found[part.ticker, part.label].forward == pytest.approx(part.forward)
        np.testing.assert_allclose(found[part.ticker, part.label].vols, part.vols)


@pytest.mark.parametrize("bad", [{"names": 0}, {"sectors": 31}, {"expiries": ["30y"]}, {"rate": 3}])
def test_bad_sizes_are_refused(bad):
    with pytest.raises(elv.InputError):
        elv.synthetic_market(**bad)
