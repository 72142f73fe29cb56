"""Calibrating an index of 30 stocks, and pricing on it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import QuantLib as ql

import elvjax as elv
from experiments.benchmarks.measure import Row, faster, in_times, in_units, timed
from experiments.benchmarks.setting import Setting

_MONEYNESS = np.linspace(0.7, 1.3, 11)
_PATHS = 50_000


def rows(setting: Setting) -> Iterator[Row]:
    market, index, unit = setting.market, setting.index, setting.unit
    cold = timed(lambda: elv.calibrate(market))
    model, nearby = cold.result.model, _nearby(market)
    yield in_units("Calibration", cold, unit, 1.5, _worst_rms(cold.result))
    warm = timed(lambda: elv.calibrate(nearby, start=model))
    yield in_units(
        "Calibration from nearby quotes' model", warm, unit, 1.5, _worst_rms(warm.result)
    )

    call = elv.European(basket=index, type="call", strike="100%", expiry=1.0)
    long_run = elv.price(model, call, method="mc", paths=2**22).value

    def price_error(value: float) -> str:
        return f"{abs(value - long_run) / market.spots[index]:.1e} of spot"

    error = price_error(elv.price(model, call).value)
    smile = timed(lambda: elv.smile(model, index, 1.0, moneyness=_MONEYNESS))
    yield in_units("11-strike smile, 30 names", smile, unit, 1 / 300, error)
    between = timed(lambda: elv.smile(model, index, 0.8, moneyness=_MONEYNESS))
    yield in_units("The same between two quoted expiries", between, unit, 1 / 300)
    few = timed(lambda: elv.smile(model, setting.five, 1.0, moneyness=_MONEYNESS))
    yield in_units("11-strike smile, 5 names", few, unit, 1 / 300)
    sampled = timed(lambda: elv.price(model, call, method="mc", paths=_PATHS).value)
    work = "Monte Carlo, 30 names with smiles, 50,000 paths"
    yield in_units(work, sampled, unit, 1 / 25, price_error(sampled.result))

    asian = elv.Asian(basket=setting.five, type="call", strike="100%", expiry=2.0, fixings=12)
    risk = timed(lambda: elv.greeks(model, dataclasses.replace(call, expiry=0.8), "quotes"))
    yield in_times("Risk to every quote, European on the index", risk, cold, 1, "a calibration")
    risk = timed(lambda: elv.greeks(model, asian, "quotes"))
    yield in_times("Risk to every quote, two-year Asian on 5 names", risk, cold, 1, "a calibration")


def training_rows(setting: Setting) -> Iterator[Row]:
    """A researcher's own loop on the default objective."""
    market, adam = setting.market, optax.adam(0.01)
    parameters, build = elv.trainable(setting.model)

    @jax.jit
    def step(parameters: Any, state: Any) -> Any:
        slopes = jax.grad(lambda p: jnp.sum(elv.quote_errors(build(p), market) ** 2))(parameters)
        updates, state = adam.update(slopes, state)
        return optax.apply_updates(parameters, updates), state

    state = adam.init(parameters)
    stepped = timed(lambda: step(parameters, state))
    yield in_units("A step of Adam on seven expiries", stepped, setting.unit, 1 / 20)


def batch_rows(setting: Setting) -> Iterator[Row]:
    """Ten markets with every vol scaled, each calibrated and a call priced on it."""
    market = setting.market
    call = elv.European(basket=setting.five, type="call", strike="100%", expiry=1.0)
    batch = market.vols[None, :] * np.linspace(0.96, 1.05, 10)[:, None]

    def value(vols: Any) -> Any:
        return elv.price(elv.calibrate(market.with_vols(vols)).model, call).value

    calls = timed(lambda: [value(vols) for vols in batch])
    yield Row("Ten markets calibrated and priced: ten calls", calls)
    together = timed(lambda: jax.vmap(value)(batch))
    error = f"{np.abs(together.result / np.array(calls.result) - 1).max():.0e} apart"
    yield faster("The same under `vmap`", together, calls, 1, error)


def smile_rows(setting: Setting) -> Iterator[Row]:
    import pyfeng

    slices = [part for part in setting.market.slices if part.ticker != setting.index]
    quoted = np.concatenate([part.vols for part in slices])

    def rms(vols: list[np.ndarray]) -> str:
        return f"{100 * np.sqrt(np.mean((np.concatenate(vols) - quoted) ** 2)):.3f} points rms"

    peer = timed(lambda: list(map(_quantlib_sabr, slices)))
    yield Row(f"{len(slices)} SABR fits: QuantLib", peer, rms(peer.result))
    for smile in ("sabr", "spline"):
        ours = timed(lambda smile=smile: list(elv.fit_smiles(slices, smile).vols))
        least = 1 if smile == "sabr" else None
        yield faster(f"{len(slices)} {smile} fits: elvjax", ours, peer, least, rms(ours.result))

    rng = np.random.default_rng(0)
    vols = rng.uniform(0.1, 0.6, 100_000)
    strikes = 100 * np.exp(vols * rng.uniform(-3, 3, len(vols)))
    prices = np.asarray(elv.black_price(100.0, strikes, 1.0, vols))
    peer = timed(lambda: pyfeng.Bsm(0.2).impvol(prices, strikes, 100.0, 1.0))
    yield Row("100,000 implied vols: PyFENG", peer, f"{np.abs(peer.result - vols).max():.1e}")
    ours = timed(lambda: elv.implied_vol(prices, 100.0, strikes, 1.0))
    error = f"{np.abs(ours.result - vols).max():.1e}"
    yield faster("100,000 implied vols: elvjax", ours, peer, None, error)


def file_rows(setting: Setting) -> Iterator[Row]:
    if setting.data is None:
        return
    folder = setting.data / "dia_2026-07-10"
    terms = {"date": "2026-07-10", "rate": 0.04, "exercise": "american"}
    files = folder / "chains.csv", folder / "weights.csv"
    read = timed(lambda: elv.read_market(*files, "DIA", **terms))
    yield in_units("26,000 American quotes, from file to screened vols", read, setting.unit, 5)
    yield Row("Their calibration", timed(lambda: elv.calibrate(read.result)))


def floor_rows(_: Setting) -> Iterator[Row]:
    """What the hot loops' unavoidable calls cost alone."""
    legs, states, scores, factors, strikes = 32, 3, 129, 57, 12

    @jax.jit
    def smile(exps: jax.Array, erfcs: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.exp(exps), jax.lax.erfc(erfcs)

    exps = jnp.linspace(-3, 3, states * scores * (legs + factors))
    erfcs = jnp.linspace(-3, 3, states * (2 * strikes * factors + 2 * states * scores))
    yield Row("The exp and erfc calls of a 30-name smile", timed(lambda: smile(exps, erfcs)))

    @jax.jit
    def paths(uniforms: jax.Array) -> jax.Array:
        return jnp.exp(jax.lax.erf_inv(uniforms).astype(float)).sum()

    uniforms = jnp.linspace(-0.999, 0.999, _PATHS * legs, dtype=jnp.float32)
    yield Row("The normals and exp calls of 50,000 paths", timed(lambda: paths(uniforms)))


def _worst_rms(fit: elv.Fit) -> str:
    return f"{100 * max(part.rms for part in fit.indices):.2f} points rms"


def _nearby(market: elv.Market) -> elv.Market:
    """Each ticker's vols move by about 2% of themselves, half of that together."""
    rng = np.random.default_rng(0)
    factors = {ticker: 1.014 + 0.014 * rng.normal() for ticker in market.members}

    def moved(part: elv.Slice) -> elv.Slice:
        factor, keys = factors.get(part.ticker, 1.014), ("vols", "bid_vols", "ask_vols")
        return dataclasses.replace(part, **{key: factor * getattr(part, key) for key in keys})

    return dataclasses.replace(market, slices=tuple(map(moved, market.slices)))


def _quantlib_sabr(part: elv.Slice) -> np.ndarray:
    """Beta is held as ours is, and the first start is accepted."""
    beta, strikes = 0.9, part.strikes.tolist()
    alpha = float(np.interp(part.forward, strikes, part.vols)) * part.forward ** (1 - beta)
    fitted = ql.SABRInterpolation(
        strikes, part.vols.tolist(), part.years, part.forward, alpha, beta, 0.8, -0.4,
        False, True, False, False, False, None, None, 1.0, False, 1,
    )  # fmt: skip
    return np.array([fitted(strike, True) for strike in strikes])
