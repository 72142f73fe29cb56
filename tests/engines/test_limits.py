"""The stated range, and the model-free bounds on a price."""

import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.engines.contract import Options, resolve
from elvjax.engines.price import as_price
from elvjax.numerics.sampling import Estimate
from tests.cases import flat, pair

PUT = {"basket": "A", "type": "put", "strike": 100.0, "expiry": 2.0}
CALL = PUT | {"type": "call"}


def test_pitfall_a_best_of_beyond_the_range_is_refused():
    model = pair(0.4, (0.25, 2.5), (100.0, 100.0))
    with pytest.raises(elv.InputError, match=r"B \(5.59\) is above 3.*earlier expiry"):
        elv.price(model, elv.BestOf(**CALL | {"basket": "A,B", "expiry": 5}))


@pytest.mark.parametrize("kind", [elv.European, elv.American])
@pytest.mark.parametrize("method", ["auto", "pde", "joint-mc"])
def test_pitfall_a_put_beyond_the_range_is_refused_by_every_engine(kind, method):
    with pytest.raises(elv.InputError, match="above 3"):
        elv.price(flat(vol=2.5), kind(**PUT), method=method)


def test_smiles_and_local_vols_have_the_same_range_and_a_forward_has_none():
    with pytest.raises(elv.InputError, match="above 3"):
        elv.smile(flat(vol=2.5), "A", 2.0, moneyness=1.0)
    with pytest.raises(elv.InputError, match="above 3"):
        elv.local_vol(flat(vol=2.5), "A", 2.0)
    forward = elv.Forward(basket="A", strike=90.0, expiry=2.0)
    assert elv.price(flat(vol=2.5), forward).value == pytest.approx(10)


def test_a_traced_trade_beyond_the_range_is_nan_and_so_is_its_derivative():
    def value(vol):
        return elv.price(flat(vol=vol), elv.European(**PUT)).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.array([2.0, 2.5]))
    assert values[0] == pytest.approx(
        float(elv.black_price(100.0, 100.0, 2.0, 2.0, False)), rel=1e-5
    )
    assert np.isfinite(slopes[0]) and np.isnan(values[1]) and np.isnan(slopes[1])


def test_sampling_a_wide_call_has_an_honest_standard_error():
    price = elv.price(flat(vol=2.1), elv.European(**CALL), method="mc")
    assert abs(price.value - elv.black_price(100.0, 100.0, 2.0, 2.1)) < 4 * price.std_error < 0.1


@pytest.mark.parametrize(
    ("product", "sound", "unsound"),
    [
        (elv.European(**PUT), 94.0, 95.0),
        (elv.European(**CALL | {"strike": 50.0}), 51.0, 50.0),
        (elv.American(**PUT), 99.0, 101.0),
        (elv.Digital(**CALL), 0.94, 0.95),
        (elv.Barrier(**CALL, barrier=80, knock="down-and-out", rebate=2), 99.0, 101.0),
        (elv.Asian(**PUT, fixings=4), 94.0, 95.0),
        (elv.WorstOf(**CALL | {"basket": "A,B", "strike": 30.0}), 49.0, 51.0),
        (elv.BestOf(**CALL | {"basket": "A,B", "strike": 30.0}), 70.0, 69.0),
        (elv.Autocallable(basket="A", expiry=2, observations=4, coupon="2%"), 1.07, 1.09),
    ],
    ids=lambda case: getattr(case, "product", None),
)
def test_a_price_outside_its_bounds_is_an_error_or_nan_when_traced(product, sound, unsound):
    contract = resolve(pair(), product, Options()).contract

    def checked(value):
        return as_price(Estimate(value, 0.0), contract).value

    assert checked(sound) == sound
    with pytest.raises(elv.InputError, match="never worth"):
        checked(unsound)
    np.testing.assert_array_equal(jax.vmap(checked)(np.array([sound, unsound])), [sound, np.nan])
