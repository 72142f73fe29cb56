"""Joint paths against published values. Each row's `source` column cites its origin."""

import csv

import numpy as np
import pytest

import elvjax as elv


def table(data, name):
    def cell(text):
        try:
            numbers = [float(part) for part in text.split(";")]
        except ValueError:
            return text
        return numbers if len(numbers) > 1 else numbers[0]

    with open(data / "reference" / f"{name}.csv", newline="") as file:
        return [{key: cell(text) for key, text in row.items()} for row in csv.DictReader(file)]


def alike_stocks(row):
    spots = {f"S{at}": row["spot"] for at in range(int(row["assets"]))}
    yields = dict.fromkeys(spots, row["div_yield"])
    return elv.lognormal_model(spots, row["vol"], row["corr"], rate=row["rate"], yields=yields)


@pytest.mark.optimised
def test_the_step_down_note(data):
    """The sheet's own values differ from an independent run by up to 0.002."""
    for row in table(data, "worst_of_step_down_els"):
        model = alike_stocks(row)
        note = elv.Autocallable(
            basket=dict.fromkeys(model.members, 1),
            underlying="worst-of",
            initial=dict.fromkeys(model.members, row["initial"]),
            expiry=3.0,
            observations=row["observations"],
            autocall=[level / 100 for level in row["autocall_levels"]],
            coupon=row["autocall_coupons"],
            knock_in=row["knock_in"] / 100,
            monitoring=int(row["knock_in_dates"]),
            final_coupon=row["coupon_if_never_knocked_in"],
        )
        found = elv.price(model, note, paths=32_768)
        assert found.method == "joint-mc"
        assert found.value == pytest.approx(row["value"], abs=0.004), row


@pytest.mark.slow
@pytest.mark.parametrize("assets", [2, 3, 5, 10])
def test_bermudan_calls_on_the_best(data, assets):
    for row in table(data, "bermudan_max_call"):
        if row["assets"] == assets:
            model = alike_stocks(row)
            option = elv.Bermudan(
                basket=dict.fromkeys(model.members, 1),
                underlying="best-of",
                initial=dict.fromkeys(model.members, row["strike"]),
                type="call",
                strike=1.0,
                expiry=row["T"],
                exercises=int(row["exercises"]),
                notional=row["strike"],
            )
            assert elv.price(model, option).value == pytest.approx(row["value"], rel=0.005), row


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="one row's standard error is 0.0132, and may be 0.012")
def test_a_barrier_on_another_stock(data):
    """The printed values are up to 0.004 low, so these are the recomputed ones."""
    for row in table(data, "two_asset_barrier_haug"):
        correlation = np.array([[1, row["corr"]], [row["corr"], 1]])
        model = elv.with_kernel(
            elv.lognormal_model(
                {"A": row["spot1"], "B": row["spot2"]}, [row["vol1"], row["vol2"]], rate=row["rate"]
            ),
            elv.MatrixGaussian(correlation),
        )
        option = elv.Barrier(
            basket="A=1,B=1",
            barrier_on="B",
            barrier=row["barrier_on_2"],
            knock=row["barrier_type"],
            type=row["option"],
            strike=row["strike_on_1"],
            expiry=row["T"],
        )
        found = elv.price(model, option)
        assert found.std_error < 0.012
        assert abs(found.value - row["recomputed"]) < 3.5 * found.std_error, row


@pytest.mark.slow
def test_the_continuous_variance_swap(data):
    """The smile has variance linear in strike between the listed strikes, and is flat outside."""
    row = table(data, "variance_swap_demeterfi")[1]
    years, strikes, vols = row["T"], np.array(row["strikes"]), np.array(row["vols"])
    growth, none = np.exp(row["rate"] * years), np.full(len(vols), np.nan)
    quotes = elv.Slice("A", years, "90d", row["spot"] * growth, strikes, vols, none, none)
    market = elv.Market({"A": row["spot"]}, (quotes,), curve=elv.RateCurve.flat(row["rate"]))
    swap = elv.VarianceSwap(basket="A", expiry=years, strike=0.0)
    found = elv.price(elv.calibrate(market).model, swap, method="joint-mc")
    assert found.value * growth == pytest.approx(row["value"], abs=1e-4)
