import dataclasses
import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import lognorm

import elvjax as elv
from elvjax.calibration.diagnostics import judged
from elvjax.calibration.scores import Score
from elvjax.market.market import DroppedQuote
from elvjax.report import curves

HOSTILE = "<img src=x onerror=alert(1)></td><script>alert(2)</script> & $x^$"
# The report runs no script, so a page around it takes the measurements.
PROBE = """<iframe src="report.html" width="380" height="800"></iframe><pre></pre><script>
onload = () => { const page = frames[0].document, root = page.documentElement;
  document.querySelector("pre").textContent = encodeURIComponent(JSON.stringify({
    headings: [...page.querySelectorAll("h2")].map(heading => heading.innerText),
    widths: [...page.images].map(image => image.naturalWidth),
    sources: [...page.querySelectorAll("[src], [href], script")]
      .map(tag => (tag.src || "").slice(0, 5)),
    overflow: root.scrollWidth - root.clientWidth, text: page.body.textContent })); };
</script>"""


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def report(small_fit, tmp_path_factory):
    dropped = (DroppedQuote(HOSTILE, "1y", 90.0, "put", "zero bid", "/home/me/q.csv, row 7"),)
    market = dataclasses.replace(small_fit.market, dropped=dropped)
    file = tmp_path_factory.mktemp("report") / "report.html"
    elv.write_report(dataclasses.replace(small_fit, market=market, warnings=(HOSTILE,)), file)
    return file


@pytest.fixture
def chromium():
    if found := shutil.which("chromium") or shutil.which("chromium-browser"):
        return found
    if os.environ.get("ELVJAX_REQUIRE_DATA"):
        pytest.fail("chromium is absent, and CI may not skip the test of the report")
    pytest.skip("chromium is absent")


@pytest.mark.long
def test_the_report_in_a_browser(chromium, report):
    """At a phone's width, and with no network."""
    (probe := report.with_name("probe.html")).write_text(PROBE)
    flags = [
        "--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files",
        "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={report.parent / 'profile'}", "--dump-dom", probe.as_uri(),
    ]  # fmt: skip
    dom = subprocess.run([chromium, *flags], capture_output=True, text=True, timeout=120).stdout
    page = json.loads(unquote(re.search(r"<pre>(.+?)</pre>", dom)[1]))
    assert page["headings"][:2] == ["Verdict: good", "Warnings"]
    assert len(page["widths"]) == 7 + 3 + 9
    assert min(page["widths"]) > 0
    assert set(page["sources"]) == {"data:"}
    assert page["overflow"] == 0
    assert page["text"].count(HOSTILE) == 2


def test_the_report_gives_reasons_and_hides_the_senders_folders(report):
    text = report.read_text()
    assert "1 zero bid" in text
    assert "q.csv, row 7" in text
    assert "/home/me" not in text


def test_a_poor_member_leads_the_verdict_and_the_ranking(small_fit, tmp_path, ax):
    first, poor, *rest = small_fit.members[7:]
    members = (first, dataclasses.replace(poor, vols=poor.vols + 0.05), *rest)
    fit = judged(dataclasses.replace(small_fit, members=members, indices=()))
    elv.write_report(fit, tmp_path / "report.html")
    assert re.search("Verdict: doubtful.*S02 2m", (tmp_path / "report.html").read_text())
    assert elv.plot_members(fit, ax=ax).get_yticklabels()[0].get_text() == "S02"


def test_an_error_inside_a_wide_spread_is_no_miss(small_fit):
    part = small_fit.indices[0]
    quotes = dataclasses.replace(part.quotes, vols=part.vols + 0.03, ask_vols=part.vols + 0.07)
    score = Score.of([dataclasses.replace(part, quotes=quotes)])
    assert (score.rms, score.rms_miss) == (pytest.approx(0.03), 0)


def test_the_fit_is_drawn_through_its_quotes(small_fit, ax):
    assert elv.plot_fit(small_fit, "INDEX", "1y", ax=ax) is ax
    model, quotes = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(np.interp(quotes[0], *model), quotes[1], atol=1e-3)
    with pytest.raises(elv.InputError, match=r"no quotes at 5y\. Use one of: 1m"):
        elv.plot_fit(small_fit, "INDEX", "5y", ax=ax)


def test_the_density_of_a_flat_smile_is_lognormal(ax):
    model = elv.lognormal_model({"A": 100.0, "B": 90.0}, 0.2)
    levels, density = elv.plot_density(model, "A", "1y", ax=ax).lines[0].get_data()
    np.testing.assert_allclose(density, lognorm.pdf(levels, 0.2, scale=np.exp(-0.02)), atol=2e-3)


def test_a_users_text_is_not_taken_for_a_formula(ax):
    found = elv.smile(
        elv.lognormal_model({"A": 100.0, "B": 90.0}, 0.2), "A", 1, moneyness=[1.1, 0.9]
    )
    elv.plot_smile(found, label=HOSTILE, ax=ax).figure.draw_without_rendering()
    np.testing.assert_allclose(ax.lines[0].get_data(), [[0.9, 1.1], [0.2, 0.2]])


def test_results_print_show_in_a_notebook_and_become_frames(small_fit):
    model = elv.lognormal_model({"A": 100.0, "B": 90.0}, 0.2)
    option = elv.European(basket="A", type="call", strike=100, expiry=1, id="<b>")
    results = {
        "rms": small_fit,
        "value": elv.price(model, option),
        "delta": elv.greeks(model, option, "delta"),
        "vol": elv.smile(model, "A", 1, moneyness=[1.0]),
        "price": elv.price_book(model, [option]),
    }
    for heading, result in results.items():
        assert heading in repr(result).split()
        assert f"<th>{heading}</th>" in result._repr_html_()
        assert "<b>" not in result._repr_html_()
        assert result.to_frame()[heading].gt(0).all()


def test_the_flat_fit_finds_the_one_correlation_behind_the_quotes(small_fit):
    part = small_fit.indices[4]
    flat = elv.with_kernel(small_fit.model, elv.Gaussian(0.37))
    vols = np.asarray(elv.smile(flat, "INDEX", part.quotes.years, strikes=part.quotes.strikes).vols)
    quoted = dataclasses.replace(part, quotes=dataclasses.replace(part.quotes, vols=vols))
    assert curves.flat_fit(small_fit.model, quoted).rms < 1e-4


def test_the_pattern_is_drawn_with_like_members_side_by_side(ax):
    matrix = np.array([[1.0, -0.2, 0.8], [-0.2, 1.0, -0.1], [0.8, -0.1, 1.0]])
    model = elv.lognormal_model(dict.fromkeys("ABC", 100.0), 0.2, matrix)
    order = [label.get_text() for label in elv.plot_pattern(model, "1y", ax=ax).get_yticklabels()]
    assert abs(order.index("A") - order.index("C")) == 1
    rows = ["ABC".index(name) for name in order]
    np.testing.assert_allclose(ax.images[0].get_array(), matrix[np.ix_(rows, rows)])


def test_each_expirys_search_is_drawn_and_its_loss_falls(small_fit, ax):
    lines = elv.plot_losses(small_fit, ax=ax).lines
    assert [line.get_label() for line in lines] == [p.quotes.label for p in small_fit.indices]
    for line, losses in zip(lines, small_fit.losses.values(), strict=True):
        assert line.get_ydata().tolist() == losses.tolist() and losses.min() < losses[0]
    with pytest.raises(elv.InputError, match="no index"):
        elv.plot_losses(dataclasses.replace(small_fit, indices=()), ax=ax)
