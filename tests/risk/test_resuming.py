import numpy as np
import pytest

import elvjax as elv
from elvjax.risk import scenario_batches
from tests.risk.cases import call, two_stocks

SHOCKS = [{"spot": n / 200} for n in range(1, 41)]
BOOK = {"a": call("A"), "b": call("B")}


@pytest.fixture
def valued(monkeypatch):
    """The count of revaluations in each batch that is run."""
    counts, values = [], scenario_batches.values

    def counted(basket, shocks, contract, wanted):
        counts.append(wanted.sum())
        return values(basket, shocks, contract, wanted)

    monkeypatch.setattr(scenario_batches, "values", counted)
    return counts


def interrupt(done, total):
    if done > total / 2:
        raise KeyboardInterrupt


def test_an_interrupted_run_repeats_nothing(tmp_path, valued):
    file, seen = tmp_path / "kept", []
    with pytest.raises(KeyboardInterrupt):
        elv.scenarios(two_stocks(), BOOK, SHOCKS, checkpoint=file, progress=interrupt)
    resumed = elv.scenarios(
        two_stocks(), BOOK, SHOCKS, checkpoint=file, progress=lambda *done: seen.append(done)
    )
    assert sum(valued) == len(BOOK) * (len(SHOCKS) + 1)
    assert seen == sorted(seen)
    assert seen[-1] == (80, 80)
    np.testing.assert_array_equal(resumed.pnl, elv.scenarios(two_stocks(), BOOK, SHOCKS).pnl)


def test_a_checkpoint_cut_anywhere_gives_the_same_result(tmp_path):
    file = tmp_path / "kept"
    whole = elv.scenarios(two_stocks(), BOOK, SHOCKS, checkpoint=file)
    written = file.read_bytes()
    for size in np.linspace(40, len(written) - 3, 7).astype(int):
        file.write_bytes(written[:size])
        resumed = elv.scenarios(two_stocks(), BOOK, SHOCKS, checkpoint=file)
        np.testing.assert_array_equal(resumed.pnl, whole.pnl)


@pytest.mark.parametrize(
    "change",
    [
        {"model": lambda: elv.lognormal_model({"A": 100.0, "B": 90.0}, 0.21, 0.4, rate=0.03)},
        {"trades": lambda: {"a": call("A", "101%"), "b": call("B=2", 90.0)}},
        {"shocks": lambda: [shock | {"rate": 0.01} for shock in SHOCKS]},
    ],
    ids=["model", "trades", "shocks"],
)
def test_work_on_other_inputs_is_never_taken(tmp_path, change):
    inputs = {"model": two_stocks(), "trades": BOOK, "shocks": SHOCKS}
    first = elv.scenarios(**inputs, checkpoint=tmp_path / "kept")
    inputs |= {name: make() for name, make in change.items()}
    second = elv.scenarios(**inputs, checkpoint=tmp_path / "kept")
    assert (second.pnl != first.pnl).all()
    np.testing.assert_array_equal(second.pnl, elv.scenarios(**inputs).pnl)


def test_work_with_another_seed_is_not_taken(tmp_path):
    arguments = two_stocks(-0.3), call("A=1,B=-1", 0.0), SHOCKS[:1]
    first, second = (
        elv.scenarios(*arguments, method="mc", seed=n, checkpoint=tmp_path / "kept") for n in (0, 1)
    )
    assert first.total != second.total


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (file := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(elv.InputError, match="not a checkpoint"):
        elv.scenarios(two_stocks(), BOOK, SHOCKS, checkpoint=file)
    assert file.read_text() == "mine"
