"""An engine that the package does not have, written as docs/extending.md says."""

import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import elvjax as elv
from elvjax.engines import contract
from elvjax.engines.engine import Engine
from elvjax.engines.paths.constant import ConstantPath
from elvjax.engines.paths.runner import path_values
from elvjax.numerics.sampling import Estimate
from elvjax.products.payoff import TerminalLaw
from tests.cases import flat

VOL = 0.3


class Lognormal(TerminalLaw):
    mean: float
    years: float

    def forward(self):
        return self.mean

    def vanillas(self, strikes, call):
        return elv.black_price(self.mean, strikes, self.years, VOL, call)

    def digitals(self, strikes, call):
        raise NotImplementedError

    def log_contract(self):
        raise NotImplementedError


class FixedVol(Engine):
    """Black's formula at a vol that is not the model's, so no other engine can give its prices."""

    name = "fixed-vol"

    def refusal(self, basket, payoff, underlying):
        return None if payoff.defines("closed_form") else "it has only Black's formula"

    def value(self, basket, contract):
        years = contract.payoff.years
        mean = contract.payoff.closed_form(Lognormal(basket.forward(years), years))
        return Estimate(basket.curve.discount(years) * mean, 0.0)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(contract, "ENGINES", (FixedVol, *contract.ENGINES))
    monkeypatch.setattr(contract, "METHODS", (*contract.METHODS, FixedVol.name))


def test_a_new_engine_gives_prices_greeks_and_scenarios(registered):
    def black(spot):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, 105.0)
        return ql.BlackCalculator(payoff, spot * np.exp(0.03), VOL, np.exp(-0.03))

    model, call = flat(rate=0.03), elv.European(basket="A", type="call", strike=105.0, expiry=1.0)
    greeks, exact = elv.greeks(model, call, "delta,gamma"), black(100.0)
    assert greeks.price.method == "fixed-vol"
    assert (greeks.price.value, greeks.delta["A"], greeks.gamma["A"]) == pytest.approx(
        (exact.value(), exact.delta(100.0), exact.gamma(100.0)), rel=1e-9
    )
    shocked = elv.scenarios(model, [call], {"up": {"spot": "10%"}}, method="fixed-vol")
    assert shocked.pnl[0, 0] == pytest.approx(black(110.0).value() - exact.value(), rel=1e-9)


def test_a_new_engines_refusal_reaches_the_user(registered):
    put = elv.American(basket="A", type="put", strike=100.0, expiry=1.0)
    with pytest.raises(elv.InputError, match=r"Use pde or joint-mc.*only Black's formula"):
        elv.price(flat(), put, method="fixed-vol")


def test_a_simulator_cannot_drop_a_right_to_exercise():
    put = elv.American(basket="A", type="put", strike=100.0, expiry=1.0)
    basket, trade, *_ = contract.resolve(flat(), put, contract.Options())
    path = ConstantPath.of(basket, trade.underlying, jnp.size(trade.payoff.dates))
    with pytest.raises(NotImplementedError, match="right to exercise"):
        path_values(trade.payoff, path)
