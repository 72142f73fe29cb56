"""Programs written from today's manual, or from that of any release, keep working."""

import json
import re
import shlex
import warnings
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import elvjax as elv
from elvjax.api import read_market as reading
from elvjax.cli.main import run
from elvjax.risk.book import Entry
from tests.project import manual
from tests.risk.cases import two_stocks

TODAY = manual.promises()
RELEASED = {file.stem: json.loads(file.read_text()) for file in manual.RELEASES.glob("*.json")}
MANUALS = {"today": TODAY} | dict(sorted(RELEASED.items()))
FLAGS = manual.flags()
# A recorded name or JSON key may go only if CHANGELOG.md tells of it, and it is listed here.
WITHDRAWN = {"vol_of_vol"}


def examples():
    """Each page's blocks, unless all of them have run already."""
    seen = []
    for version, promised in MANUALS.items():
        for page, blocks in promised["examples"].items():
            if any(block not in seen for block in blocks):
                seen += blocks
                marks = [pytest.mark.slow] * (page in ("tutorial.md", "research.md"))
                marks += [pytest.mark.heavy] * (page == "tutorial.md")
                marks += [pytest.mark.long] * (page == "README.md")
                yield pytest.param(blocks, id=f"{version}-{page}", marks=marks)


@pytest.mark.parametrize("blocks", list(examples()))
def test_the_examples_run(blocks, tmp_path, monkeypatch):
    is_readme = blocks == TODAY["examples"]["README.md"]
    warnings.simplefilter("error" if is_readme else "ignore", elv.ElvWarning)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, code in blocks:
        if kind == "python":
            exec(compile(code, "example", "exec"), names)
        elif kind == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                command, *arguments = shlex.split(line, comments=True)
                assert command == "elvjax" and run(arguments) == 0, line
        else:
            Path(kind).write_text(code)
            assert elv.read_trades(kind)
    if is_readme:
        check_the_readmes_claims(**names)


def check_the_readmes_claims(fit, market, put, risk, **_):
    assert fit.converged and fit.verdict == "good"
    vegas = elv.greeks(elv.calibrate(market, history=market.history()).model, put, "vega").vega
    assert risk.shape == market.vols.shape
    assert 0.01 * risk.sum() == pytest.approx(sum(vegas.values()), rel=1e-3)


def exists(promise):
    """Whether the code has a flag, a keyword, a member, or a name that takes a call as written."""
    if promise.startswith(("elvjax ", "--")):
        command, _, flag = promise.rpartition(" ")
        return any(flag in FLAGS[name] for name in FLAGS if command in (name, ""))
    if promise.endswith("="):
        return any(promise[:-1] in manual.keywords(getattr(elv, name)) for name in elv.__all__)
    name, member, call = re.fullmatch(r"(\w+)\.?(\w*)(?:\((.*)\))?", promise).groups()
    if name not in elv.__all__:
        return False
    if member:
        return member in manual.members(getattr(elv, name))
    taken = manual.keywords(getattr(elv, name))
    # An argument that is shown under its parameter's name must keep its place.
    shown = list(enumerate((call or "").split(", ")))
    in_place = all(taken.index(word) == place for place, word in shown if word in taken)
    return in_place and set(re.findall(r"(\w+)=", call or "")) <= set(taken)


@pytest.mark.parametrize("version", MANUALS)
def test_every_documented_name_keyword_and_flag_exists(version):
    missing = [promise for promise in MANUALS[version]["names"] if not exists(promise)]
    excused = WITHDRAWN if version in RELEASED else set()
    assert not [name for name in missing if re.findall(r"[\w-]+", name)[-1] not in excused]


def test_the_changelog_tells_of_all_that_is_withdrawn():
    assert set(manual.spans((manual.ROOT / "CHANGELOG.md").read_text())) >= WITHDRAWN


def test_every_export_and_every_flag_is_documented():
    def words(page):
        text = (manual.ROOT / "docs" / page).read_text()
        return set(re.findall(r"[\w-]+", " ".join(manual.spans(text))))

    assert not set(elv.__all__) - words("python.md")
    assert not set().union(*FLAGS.values()) - words("commands.md")


def keys_of(value):
    if isinstance(value, dict):
        return set(value) | keys_of(list(value.values()))
    return set().union(*map(keys_of, value)) if isinstance(value, list) else set()


TRADES = """id,product,basket,type,strike,expiry,observations,coupon
call,european,A,call,100%,1y,,
note,autocallable,A,,,1y,2,2%
"""
RUNNING = elv.Forward(basket="A", strike="100%", start="2026-07-10", initial="A=99", expiry="1y")
LINES = {
    "calibrate": "trades.csv --out new.json",
    "smile": "model.json --basket A --expiry 1",
    "price": "model.json trades.csv --greeks",
    "note": "model.json trades.csv --target 98%",
    "scenarios": "model.json call.csv shocks.csv",
    "explain": "monday.json tuesday.json call.csv",
    "inspect": "trades.csv",
    "demo": "",
}


@pytest.mark.parametrize(
    "command",
    [
        pytest.param(command, marks=[pytest.mark.slow] * (command == "demo"))
        for command in sorted({c for m in MANUALS.values() for c in m["json"] if m["json"][c]})
    ],
)
def test_every_documented_json_key_is_printed(command, request, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    elv.save(two_stocks(), "model.json")
    for name, date in (("monday", "2026-07-13"), ("tuesday", "2026-07-14")):
        elv.save(elv.lognormal_model({"A": 100.0}, 0.2, date=date), f"{name}.json")
    Path("trades.csv").write_text(TRADES)
    Path("call.csv").write_text(TRADES.partition("note")[0])
    Path("shocks.csv").write_text("spot\n-10%\n")
    for name, result in ready_made(command, request.getfixturevalue).items():
        monkeypatch.setattr(
            elv if name in elv.__all__ else reading, name, Mock(return_value=result)
        )
    run([command, *LINES[command].split(), "--json"])
    documented = {key for one in MANUALS.values() for key in one["json"].get(command, ())}
    assert not documented - keys_of(json.loads(capsys.readouterr().out)) - WITHDRAWN


def ready_made(command, fixture):
    """Results for the functions that would take long, since only their keys matter here."""
    if command == "calibrate":
        return {"market_of": fixture("small_market"), "calibrate": fixture("small_fit")}
    if command == "price":
        state = elv.price(elv.lognormal_model({"A": 100.0}, 0.2, date="2026-07-13"), RUNNING).state
        price = elv.Price(1.0, 0.1, "joint-mc", vol_factor=0.5, state=state)
        entries = Entry("call", price, elv.Greeks(price)), Entry("note", error="Too large.")
        return {"price_book": elv.Book(entries, elv.BookRisk({}, {}, {}, {}))}
    if command == "note":
        errors = {"call_probabilities": np.ones(1)}
        errors |= dict.fromkeys(("expected_life", "loss_probability", "expected_loss"), 0.1)
        found = elv.NoteStatistics(np.ones(1), **errors, std_errors=errors, method="joint-mc")
        return {"note_statistics": found, "fair_coupon": 0.02}
    return {}
