"""How many programs a run compiles, how large they are, and how often it runs them.

A count is exact where a timing is not. Raise a bound only for a gain that is worth the wait: each
thousand operations cost a first run over a processor second.
"""

import collections
import tomllib

import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.cli.demo import NOTE
from elvjax.programs.program import Program
from elvjax.programs.tracing import is_traced
from experiments.benchmarks.commands import book_of_every_kind
from tests.cases import next_day

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

# Paths and steps change the programs' shapes, and neither their number nor their operations.
FEW = {"paths": 4096, "resolution": 0.25}
DERIVATIVES = ("backward", "second order", "jacobian", "hessians", "the cash flows")


class Ledger:
    """Every program that is called. Most of the time is the derivatives', which only give ones."""

    def __init__(self):
        self.lowered, self.calls = {}, collections.Counter()

    def call(self, program, *args, **kwargs):
        if is_traced(args, kwargs):
            return program.jitted(*args, **kwargs)
        key = program._key(*program._split(args, kwargs))
        self.calls[program.name] += 1
        if key not in self.lowered:
            self.lowered[key] = program.jitted.lower(*args, **kwargs)
        if not program.name.endswith(DERIVATIVES):
            return program.jitted(*args, **kwargs)
        return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), self.lowered[key].out_info)

    def operations(self):
        return sum(one.as_text().count(" stablehlo.") for one in self.lowered.values())


@pytest.fixture
def ledger(monkeypatch):
    kept = Ledger()
    monkeypatch.setattr(Program, "__call__", lambda *args, **kwargs: kept.call(*args, **kwargs))
    monkeypatch.setattr(Program, "prepare", lambda *_: None)
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    monkeypatch.setattr("elvjax.risk.greeks.as_price", lambda *_: elv.Price(1.0, None, ""))
    monkeypatch.setattr("elvjax.risk.vega.VolInputs.prepare", lambda *_, **__: None)
    return kept


def fresh(model):
    """A copy that remembers nothing."""
    return jax.tree.map(lambda leaf: leaf, model)


@pytest.mark.long
def test_the_readmes_note_today_and_tomorrow(small_market, small_fit, ledger):
    (note,) = tomllib.loads(NOTE)["trade"]
    notes = [note, note | {"id": "larger coupon", "coupon": "3%"}]

    def run(model):
        assert not elv.price_book(model, notes, greeks="delta,vega,std_errors", **FEW).errors

    run(fresh(small_fit.model))
    assert len(ledger.lowered) <= 27 and ledger.operations() <= 76_000
    # Two trial sizes of the vol factor and then the fit, whatever the notes on these names.
    assert ledger.calls["the particle fit"] == 3 and ledger.calls["the members' options"] == 1
    assert ledger.calls["the kernel jacobian"] <= 8 and ledger.calls["the smile hessians"] == 31

    elv.calibrate(small_market)
    today, compiled = set(ledger.lowered), []

    def listener(event, _, **details):
        compiled.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listener)
    run(elv.calibrate(next_day(small_market)).model)
    assert not [key[1] for key in set(ledger.lowered) - today] and not compiled


@pytest.mark.long
def test_the_benchmarks_book(small_fit, ledger):
    trades = tomllib.loads(book_of_every_kind(small_fit.model.members[:5]))["trade"]
    assert not elv.price_book(fresh(small_fit.model), trades, greeks=True, **FEW).errors
    assert len(ledger.lowered) <= 49 and ledger.operations() <= 148_000
    assert ledger.calls["the local vol"] == 1
    assert ledger.calls["the basket's options, second order"] == 5
