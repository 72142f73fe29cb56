import pandas as pd
import pytest

import elvjax as elv
from experiments import (
    asian_settings,
    autodiff_or_bumping,
    convergence,
    gradient_or_search,
    hedge_basket,
    index_notes,
    kernel_risk,
    learned_kernel,
)


def test_convergence():
    errors = convergence.main(small=True)
    assert errors["rising cubics"].max() < 0.001 < errors["one polynomial"].min()
    assert errors["cos"][-1].max() < 1e-12 < errors["cos"][0].min()


@pytest.mark.slow
def test_gradient_or_search():
    errors = gradient_or_search.main(small=True)
    assert errors["L-BFGS-B"] < gradient_or_search.GOOD_ENOUGH < errors["Nelder-Mead"]


@pytest.mark.slow
def test_autodiff_or_bumping():
    (errors,) = autodiff_or_bumping.main(small=True)
    assert max(errors["autodiff"], errors["bump 0.0001"]) < 1e-5 < errors["bump 1e-12"]


@pytest.fixture(scope="module")
def hedges(tmp_path_factory):
    picture = tmp_path_factory.mktemp("hedge") / "hedge.png"
    return hedge_basket.main(small=True, out=picture), picture


@pytest.mark.slow
def test_hedge_basket(hedges):
    errors, picture = hedges
    assert (
        max(errors["gradient descent"], errors["five largest, reweighted"]) < errors["five largest"]
    )
    assert picture.stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="on the small run the descent ends at the five largest")
def test_descent_finds_a_better_five_than_the_largest(hedges):
    """The margin keeps rounding from deciding a tie."""
    assert hedges[0]["gradient descent"] < 0.999 * hedges[0]["five largest, reweighted"]


@pytest.mark.slow
def test_kernel_risk():
    error, near, far, put = kernel_risk.main(small=True)["regimes"]
    assert error < 0.15
    assert 0 < near < far
    assert put > 0


@pytest.mark.slow
def test_learned_kernel(tmp_path):
    errors = learned_kernel.main(small=True, out=tmp_path / "kernel.png")
    assert errors["calibrated"] < errors["network"] < errors["one correlation"]


@pytest.mark.slow
@pytest.mark.heavy
def test_asian_settings(data):
    misses = asian_settings.main(data / "dow_2021-12-08", small=True)
    name, rule = "asian, 4 fixings", "at-the-money"
    assert misses[name, 0.25, rule] < misses[name, 2.0, rule]
    assert misses["barrier", 2.0, rule] < misses["barrier", 0.25, rule]


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")
@pytest.mark.parametrize(("name", "may_call"), [("N4", True), ("N4", False), ("N5", True)])
def test_real_index_notes_have_their_independent_local_vol_values(data, name, may_call):
    folder = data / "notes_2026-10"
    note = pd.read_csv(folder / "notes.csv", index_col="id").loc[name]
    model = index_notes.model_of(pd.read_csv(folder / "svi.csv"), note)
    value = elv.price(model, index_notes.product_of(note, may_call)).value
    assert value == pytest.approx(note.their_local_vol if may_call else note.their_no_call, abs=2)
