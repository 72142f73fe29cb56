"""Ten times the names, trades, scenarios and paths."""

import resource
from collections.abc import Iterator

import numpy as np

import elvjax as elv
from experiments.benchmarks.measure import Row, Timing, in_times, timed
from experiments.benchmarks.setting import Setting


def name_rows(_: Setting) -> Iterator[Row]:
    small, large = _on_names(300), _on_names(3000)
    for work in small:
        yield Row(f"300 names: {work}", small[work])
        yield in_times(f"3,000 names: {work}", large[work], small[work], 12, "300 names")


def _on_names(names: int) -> dict[str, Timing]:
    market = elv.synthetic_market(names)
    fit = timed(lambda: elv.calibrate(market))
    model, shares = fit.result.model, market.indices["INDEX"]
    call = elv.European(basket=shares, type="call", strike="100%", expiry=1.0)
    moneyness = np.linspace(0.7, 1.3, 11)
    return {
        "calibration": fit,
        "smile": timed(lambda: elv.smile(model, "INDEX", 1.0, moneyness=moneyness)),
        "all deltas": timed(lambda: elv.greeks(model, call, "delta")),
    }


def book_rows(setting: Setting) -> Iterator[Row]:
    model, rng = setting.model, np.random.default_rng(0)
    call = elv.European(basket=setting.index, type="call", strike="100%", expiry=1.0)
    few = timed(lambda: elv.price(model, call, method="mc", paths=10**5))
    before = peak_megabytes()
    many = timed(lambda: elv.price(model, call, method="mc", paths=10**6))
    work = f"10⁶ paths, which add {peak_megabytes() - before:.0f} MB to the peak"
    yield in_times(work, many, few, 11, "10⁵")

    kinds = [
        {"product": "european"},
        {"product": "digital"},
        {"product": "barrier", "barrier": "70%", "knock": "down-and-out"},
        {"product": "american"},
    ]
    baskets = [list(rng.choice(model.members, 5, replace=False)) for _ in range(50)]
    trades = [
        kinds[row % len(kinds)]
        | {"basket": baskets[row // 20], "type": "put", "strike": f"{rng.integers(80, 120)}%"}
        | {"expiry": f"{1 + row % 20}m"}
        for row in range(1000)
    ]
    few, many = (timed(lambda n=n: elv.price_book(model, trades[:n])) for n in (100, 1000))
    assert not many.result.errors, many.result.errors
    yield in_times("1,000 trades of four kinds, 20 to a basket", many, few, 11, "100")

    moves = rng.uniform(-1, 1, (1000, 4)) * [0.2, 0.05, 0.1, 0.01]
    shocks = [dict(zip(("spot", "vol", "correlation", "rate"), row, strict=True)) for row in moves]
    book = [call, trades[0]]
    few, many = (timed(lambda n=n: elv.scenarios(model, book, shocks[:n])) for n in (100, 1000))
    yield in_times("1,000 scenarios of two Europeans", many, few, 11, "100")


def peak_megabytes() -> float:
    """Of this process and of any that it ran, in Linux's unit."""
    whose = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return max(resource.getrusage(who).ru_maxrss for who in whose) / 1024
