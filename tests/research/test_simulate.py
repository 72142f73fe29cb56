"""Joint paths as an array."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elvjax as elv

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

DATES = [0.25, 0.5, 1.0]


def exchange(prices):
    """The first member's average for the second's last price."""
    return jnp.maximum(prices[:, 0].mean() - prices[-1, 1], 0.0)


def by_hand_and_priced(model, basket, **options):
    trade = elv.PathPayoff(
        basket=basket, expiry=1.0, dates=DATES, payoff=exchange, underlying="members"
    )

    def by_hand(model):
        paths = elv.simulate(model, basket, DATES, **options)
        return model.curve.discount(1.0) * jax.vmap(exchange)(paths).mean()

    return by_hand, lambda model: elv.price(model, trade, method="joint-mc", **options).value


def test_a_payoff_by_hand_has_the_price_and_the_deltas_of_a_path_payoff():
    model = elv.lognormal_model({"A": 100.0, "B": 90.0}, [0.2, 0.3], 0.5, rate=0.03)
    results = []
    for value in by_hand_and_priced(model, ["B", "A"], paths=32_768):
        at = lambda spots, value=value: value(dataclasses.replace(model, spots=spots))  # noqa: E731
        results.append(jax.value_and_grad(at)(model.spots))
    (ours, slopes), (priced, deltas) = results
    assert ours == pytest.approx(float(priced), rel=1e-9)
    np.testing.assert_allclose(slopes, deltas, rtol=0.02)


def test_the_array_has_the_paths_dates_and_members_that_were_asked_for():
    model = elv.lognormal_model({"A": 100.0, "B": 90.0}, [0.2, 0.3], 0.5, rate=0.03)
    paths = np.asarray(
        elv.simulate(model, "B,A", [0, "6m", "1y"], paths=5000, seed=jax.random.key(7))
    )
    assert paths.shape == (5000, 3, 2)
    np.testing.assert_allclose(paths[:, 0], np.tile([90.0, 100.0], (5000, 1)))
    np.testing.assert_allclose(np.log(paths[:, 2]).std(axis=0), [0.3, 0.2], rtol=0.01)
    np.testing.assert_array_equal(
        paths, elv.simulate(model, "B,A", [0, "6m", "1y"], paths=5000, seed=7)
    )
    for dates, message in (([], "empty"), ([0], "today"), (["1y", "6m"], "`dates`")):
        with pytest.raises(elv.InputError, match=message):
            elv.simulate(model, "A", dates)
    with pytest.raises(elv.InputError, match="fewer `paths`"):
        elv.simulate(model, "A,B", DATES, paths=2**30)


@pytest.mark.slow
def test_fitted_paths_have_the_price_its_slope_in_the_kernels_and_the_exact_moments(dow_fit):
    model, basket = dow_fit.model, {"GS": 1.0, "HD": 1.0, "UNH": 1.0}
    parameters, build = elv.trainable(model)
    (ours, slopes), (priced, wanted) = (
        jax.value_and_grad(lambda p, value=value: value(build(p)))(parameters)
        for value in by_hand_and_priced(model, basket, paths=131_072)
    )
    print(ours, priced, np.abs(slopes - wanted).max() / np.abs(wanted).max())
    assert ours == pytest.approx(float(priced), rel=1e-9)
    np.testing.assert_allclose(slopes, wanted, atol=0.05 * np.abs(wanted).max())
    levels = np.asarray(elv.simulate(model, basket, DATES, paths=131_072))[:, -1].sum(axis=1)
    sampled = elv.Moments(*(np.mean(levels**power) for power in (1, 2, 3)))
    exact = elv.moments(model, basket, 1.0)
    print(sampled.deviation, exact.deviation, sampled.skewness, exact.skewness)
    assert sampled.deviation == pytest.approx(exact.deviation, rel=0.01)
    assert sampled.skewness == pytest.approx(exact.skewness, abs=0.1)
