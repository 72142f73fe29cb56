import copy
import datetime
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.calibration.objective import Problem
from elvjax.io.models.file import VERSION
from elvjax.io.models.migrations import MIGRATIONS
from elvjax.model.source import Settings

# Synthetic: six stocks, their index and a sector's. These files and prices must never be changed.
SAVED = Path(__file__).parent / "saved"
KERNELS = {
    "gaussian": elv.Gaussian(0.3),
    "matrix": elv.MatrixGaussian(np.array([[1.0, -0.4], [-0.4, 1.0]])),
    "merton": {0.5: elv.Merton(0.1, 0.3, 0.2, -0.1, 0.05), 1.0: elv.Merton(0.1, 0.4, 0.3, 0, 0)},
    "regimes": elv.Regimes(*np.array([[0.8, 0.2], [0.0, -1.0], [1.0, 2.0], [0.2, 0.7]])),
    "stochastic-vol": elv.StochasticVol(0.5, -0.4, 0.3, 0.05, -1.0, 0.5),
    "no jumps": elv.StochasticVol(0.5, -0.4, 0.3),
}


def by_hand():
    curve = elv.RateCurve(np.array([0.5, 2.0]), np.array([0.01, 0.03]))
    spots, date = {"Ørsted": 1 / 3, "BRK.B": 4e5}, datetime.date(2024, 2, 29)
    quanto = {"Ørsted": {"rate": 0.1 / 3, "fx_vol": 0.1, "fx_correlation": -1 / 3}}
    return elv.lognormal_model(
        spots, [0.2, 0.3], rate=curve, yields={"Ørsted": 0.02}, date=date, quanto=quanto
    )


def assert_round_trip(model, file):
    elv.save(model, file)
    (before, shape), (after, loaded_shape) = map(jax.tree.flatten, (model, elv.load(file)))
    assert loaded_shape == shape
    for old, new in zip(before, after, strict=True):
        np.testing.assert_array_equal(new, old, strict=True)


@pytest.mark.parametrize("kind", KERNELS)
def test_every_kernel_is_saved_to_the_last_bit(kind, tmp_path):
    rule = "parameters" if kind == "merton" else "copula"
    model = elv.with_interpolation(elv.with_kernel(by_hand(), KERNELS[kind]), rule)
    assert_round_trip(model, tmp_path / "model.json")


def test_calibrated_models_are_saved_to_the_last_bit(small_fit, tmp_path):
    for model in (small_fit.model, elv.load(SAVED / "model_v1.json")):
        assert_round_trip(model, tmp_path / "model.json")


@pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_format_version_has_a_saved_model_that_prices_as_it_did(version):
    model = elv.load(SAVED / f"model_v{version}.json")
    recorded = json.loads((SAVED / f"prices_v{version}.json").read_text())
    prices = [trade.pop("price") for trade in recorded]
    found = [entry.price.value for entry in elv.price_book(model, recorded)]
    assert len(prices) >= 3
    # The file must keep its meaning; the quadrature may still get better.
    np.testing.assert_allclose(found, prices, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")
@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.long
def test_every_format_version_has_a_vega(version):
    """An index's own put has about Black's vega to the index."""
    model = elv.load(SAVED / f"model_v{version}.json")
    for index in model.indices:
        put = elv.European(
            basket=index, type="put", strike="100%", expiry=float(model.kernels.years[-1])
        )
        smile = elv.smile(model, index, put.expiry, moneyness=1.0)
        slope = jax.grad(elv.black_price, 3)(smile.forward, smile.spot, put.expiry, smile.vols[0])
        black = slope * model.curve.discount(put.expiry) / 100
        assert elv.greeks(model, put, "vega").vega[index] == pytest.approx(float(black), rel=0.05)


def test_version_6_holds_outsiders_currencies_and_the_indices_smiles(tmp_path):
    model = elv.load(SAVED / "model_v6.json")
    assert (model.outsiders, model.uncorrelated, model.foreign) == (("X", "Y"), ("Y",), ("X",))
    assert len(model.surfaces.years) == len(model.tickers)
    assert_round_trip(model, tmp_path / "model.json")


def test_a_migrated_models_parameters_give_its_own_kernels():
    for version in (1, 2):
        model = elv.load(SAVED / f"model_v{version}.json")
        problem = Problem.of(model.source.settings, model.kernels.pattern, None)
        kernels, _ = jax.vmap(problem.unpack)(model.source.solution.kernel_parameters)
        np.testing.assert_allclose(
            kernels.correlations, model.kernels.kernels.correlations[: model.kernel_expiries], 1e-10
        )


@pytest.fixture(scope="module")
def document():
    return json.loads((SAVED / "model_v1.json").read_text())


def loaded_with(document, place, value, folder):
    changed = inner = copy.copy(document)
    for key in place[:-1]:
        inner[key] = copy.copy(inner[key])
        inner = inner[key]
    inner[place[-1]] = value
    (folder / "model.json").write_text(json.dumps(changed))
    return elv.load(folder / "model.json")


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (("version",), VERSION + 1, "Upgrade elvjax"),
        (("format",), "other", "not an elvjax model"),
        (("spots", 2), -1, r"`spots\[2\]`.*>= 1e-100"),
        (("spots", 0), float("nan"), "damaged"),
        (("spots", 0), True, r"`spots\[0\]`.*got `bool`"),
        (("index_members", 1), [0, 1, 2, 2], "once"),
        (("sectors",), [], "quoted_sectors"),
        (("members", 1), "S01", "none twice"),
        (("date",), "tomorrow", "`date` is wrong"),
        (("kernels", "kind"), "pickle", "`kernels.kind` is 'pickle'"),
        (("kernels", "years"), [1.0, 0.25], "above the one before"),
        (("kernels", "parameters", "correlations", 0, 0), 1.5, r"correlations\[0\]\[0\]`.*<= 1"),
        (("marginals", "log_slopes", 0, 0), [0.0], "unequal lengths"),
        (("index_members", 0, 0), 99, "from 0 to 5"),
        (("source", "slices", "counts", 0), 3, "source.quotes.bid_vols"),
    ],
)
def test_damage_is_named(document, tmp_path, place, value, message):
    with pytest.raises(elv.InputError, match=message):
        loaded_with(document, place, value, tmp_path)


def test_no_key_can_hold_junk(document, tmp_path):
    def places(node, above=()):
        for key, value in node.items():
            yield from places(value, (*above, key)) if isinstance(value, dict) else [(*above, key)]

    junk = ["?", {}, [[]], [None], -1e308, 10**400]
    for number, place in enumerate(places(document)):
        with pytest.raises(elv.InputError, match=r"model\.json"):
            loaded_with(document, place, junk[number % len(junk)], tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((SAVED / "model_v1.json").read_bytes()[:5000], "cut short"),
        (b"", "not an elvjax model"),
        (b"ticker,shares\nA,1", "not an elvjax model"),
        (b'{"format": "elvjax-model", "a": ' + b"[" * 100_000, "damaged"),
    ],
    ids=["cut", "empty", "table", "deep"],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(elv.InputError, match=message):
        elv.load(tmp_path / "model.json")


def test_an_unsound_model_does_not_replace_a_file(tmp_path):
    (file := tmp_path / "model.json").write_text("earlier")
    with pytest.raises(elv.InputError, match="cannot be saved"):
        elv.save(jax.tree.map(lambda leaf: np.asarray(leaf) * np.nan, by_hand()), file)
    assert file.read_text() == "earlier"


def test_a_version_3_fit_to_moments_keeps_its_mean_jump():
    settings = {"smile": "spline", "kernel": "merton", "objective": "moments", "nodes": 0}
    source = {"settings": settings, "kernel_start": None, "kernel_parameters": [[0.3, -1.0]]}
    document = MIGRATIONS[2]({"version": 3, "indices": ["I"], "source": source})
    kernel, _ = Problem(Settings(**settings)).unpack(
        jax.numpy.asarray(document["source"]["kernel_parameters"][0])
    )
    assert float(kernel.jump_mean) == pytest.approx(-0.25 + 0.4 / (1 + np.e))
