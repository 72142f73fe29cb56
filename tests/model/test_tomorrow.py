"""A caller's `jit` of a function of the model, from one day to the next."""

import dataclasses
import datetime

import chex
import jax
import numpy as np
import pytest

import elvjax as elv
from tests.cases import next_day

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")
DAY = datetime.date(2026, 1, 15)


def on(date):
    return elv.lognormal_model({"A": 100.0}, 0.2, rate=0.05, date=date)


def call(expiry, basket="A"):
    return elv.European(basket=basket, type="call", strike="100%", expiry=expiry)


def traced_once(function):
    chex.clear_trace_counter()
    return jax.jit(chex.assert_max_traces(function, n=1))


def test_one_trace_counts_tenors_and_dates_from_every_day():
    def values(model):
        return [elv.price(model, call(expiry)).value for expiry in ("1m", "1y3d", "2029-03-16")]

    compiled = traced_once(values)
    for date in ("2027-01-31", "2027-02-01", "2027-12-31", "2028-02-29", "2029-03-16"):
        np.testing.assert_allclose(compiled(on(date)), values(on(date)), rtol=1e-12, atol=1e-12)
    assert np.isnan(compiled(on("2029-03-17"))[-1])


def test_one_trace_serves_fewer_strikes_and_an_expiry_less(small_market):
    def value(model):
        return elv.price(model, call("1y", "S01")).value

    compiled, today = traced_once(value), dataclasses.replace(small_market, date=DAY)
    for market in (today, next_day(today)):
        model = elv.calibrate(market).model
        assert compiled(model) == pytest.approx(value(model), rel=1e-12)


def test_a_function_that_reads_the_date_follows_it():
    month = jax.jit(lambda model: model.date.month * model.spots[0])
    assert [month(on("2026-03-02")), month(on("2026-04-02"))] == [300, 400]


def test_a_model_that_passes_through_a_program_keeps_its_own_day():
    doubled = jax.jit(lambda model: dataclasses.replace(model, spots=2 * model.spots))
    assert [doubled(on(f"2026-05-0{day}")).date.day for day in (4, 5)] == [4, 5]


def test_a_date_that_was_misread_gives_nan():
    """Two days in one batch have one structure, which names only the first."""
    models = [on(f"2026-06-0{day}T10:00") for day in (1, 2)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    first, second = jax.vmap(lambda model: elv.price(model, call("2026-12-18")).value)(batch)
    assert first == pytest.approx(elv.price(models[0], call("2026-12-18")).value)
    assert np.isnan(second)
