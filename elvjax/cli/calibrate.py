"""`elvjax calibrate`: from quote files to a model file."""

import os
import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

from elvjax.cli import options
from elvjax.cli.console import BAD_FIT, Console, command, records
from elvjax.cli.options import FILES, Text, flag, switch
from elvjax.errors import InputError, collected
from elvjax.io.writing import check_outputs, write_csv

if TYPE_CHECKING:
    from elvjax.calibration.fit import Fit
    from elvjax.io.hints import Hints
    from elvjax.market.market import Market

_MARKET, _MODEL = "Market", "Model"
_KERNELS = "regimes (default), merton, gaussian, stochastic-vol or stochastic-vol-no-jumps."
_DROPPED = ("ticker", "expiry", "strike", "side", "reason", "place")

Texts = list[str] | None


def calibrate(
    quotes: Annotated[list[str], options.argument("QUOTES", "Vols or option prices.")],
    out: Annotated[str, flag("MODEL", "The model file to write.")],
    weights: Annotated[Texts, flag("[NAME=]FILE", "An index's members and weights.")] = None,
    index: Annotated[Texts, flag("NAME", "The index's ticker. It may be repeated.")] = None,
    report: Annotated[Text, flag("FILE.html", "Write a page with pictures of the fit.")] = None,
    dropped: Annotated[Text, flag("FILE.csv", "List each dropped quote, with why.")] = None,
    as_json: options.AsJson = False,
    verbose: Annotated[bool, switch("--verbose", "Show routine warnings too.")] = False,
    date: Annotated[
        Text, flag("YYYY-MM-DD", "The valuation date, with or without HH:MM.", _MARKET)
    ] = None,
    rate: Annotated[
        Text, flag("RATE|FILE", "0.04, 4% or a file of rates; else implied.", _MARKET)
    ] = None,
    dividends: Annotated[Text, flag("FILE", "Cash dividends.", _MARKET)] = None,
    quanto: Annotated[
        Text, flag("FILE", "Tickers in other currencies: rate, fx_vol, fx_correlation.", _MARKET)
    ] = None,
    exercise: Annotated[Text, flag("european|american", "The prices' style.", _MARKET)] = None,
    proxy_missing: Annotated[
        bool,
        switch("--proxy-missing", "Stand a proxy in for a member without quotes.", _MARKET),
    ] = False,
    keep_spots: Annotated[
        bool, switch("--keep-spots", "Keep spots that the options contradict.", _MARKET)
    ] = False,
    members_only: Annotated[
        bool, switch("--members-only", "Leave out tickers that are in no weights file.", _MARKET)
    ] = False,
    smile: Annotated[Text, flag("spline|sabr", "Members' smiles; else spline.", _MODEL)] = None,
    kernel: Annotated[Text, flag("NAME", _KERNELS, _MODEL)] = None,
    objective: Annotated[
        Text, flag("quotes|moments", "What is fitted; else quotes.", _MODEL)
    ] = None,
    paper: Annotated[bool, switch("--paper", "The method as published.", _MODEL)] = False,
    correlation: Annotated[
        Text, flag("NUMBER|FILE", "Without an index, the kernel's; with one, its pattern.", _MODEL)
    ] = None,
    history: Annotated[
        Texts, flag("[TICKER=]FILE", "Closes, which give that pattern: files or a folder.", _MODEL)
    ] = None,
    half_life: Annotated[
        float | None, flag("DAYS", "The age at which a close counts half.", _MODEL)
    ] = None,
    repair_correlation: Annotated[
        bool, switch("--repair-correlation", "Use the nearest valid matrix.", _MODEL)
    ] = False,
    start: Annotated[Text, flag("MODEL", "An earlier model to start from.", _MODEL)] = None,
    most_steps: Annotated[int | None, flag("N", "Bounds each search; else 200.", _MODEL)] = None,
    accept_bad_fit: Annotated[
        bool, switch("--accept-bad-fit", "Write the model of a bad fit too.", _MODEL)
    ] = False,
    ticker: options.Ticker = None,
    spot: Annotated[Texts, flag("[TICKER=]PRICE", "A spot. It may be repeated.", FILES)] = None,
    expiry: options.FileExpiry = None,
    vol_unit: options.VolUnit = None,
    price_unit: options.PriceUnit = None,
    exchange: options.Exchange = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    column: options.Column = None,
) -> None:
    """Fit a model to the quotes of an index and its members."""
    with command(as_json) as console:
        import elvjax as elv
        from elvjax.api.read_market import market_of
        from elvjax.calibration.calibrate import settings_of
        from elvjax.calibration.fit import BadFit
        from elvjax.io.reference.history import read_histories

        holdings = options.by_name("--weights", weights)
        holding_files = holdings.values() if isinstance(holdings, dict) else [holdings]
        inputs = [*quotes, *holding_files, rate, dividends, quanto, correlation, start]
        histories = options.named_values(history)
        inputs += [file for _, file in histories]
        check_outputs([out, report, dropped], inputs)
        choices: dict[str, Any] = {"smile": smile, "kernel": kernel, "objective": objective}
        settings_of(paper, **choices)
        if most_steps is not None:
            if most_steps < 1:
                raise InputError(f"--most-steps is {most_steps}. Give at least 1.")
            choices["most_steps"] = most_steps
        hints = options.hints(
            sheet, column, date_order, decimal, date, ticker=ticker, expiry=expiry,
            vol_unit=vol_unit, price_unit=price_unit, exchange=exchange,
        )  # fmt: skip
        console.verbose = verbose

        console.progress("Reading the market")
        earlier = None if start is None else elv.load(start)
        closes = read_histories(histories, hints) if histories else None
        pattern = None if correlation is None else _number_or_matrix(correlation, hints)
        spots: Any = options.by_name("--spot", spot)
        market = market_of(
            quotes, holdings, index, hints, date=date, rate=rate, dividends=dividends, spot=spots,
            exercise=exercise, proxy_missing=proxy_missing, keep_spots=keep_spots, quanto=quanto,
            members_only=members_only, progress=console.progress,
        )  # fmt: skip
        if dropped is not None:
            rows = ([getattr(quote, key) for key in _DROPPED] for quote in market.dropped)
            write_csv(dropped, _DROPPED, rows)
        with collected() as notices:
            try:
                fit, refusal = elv.calibrate(
                    market, **choices, paper=paper, correlation=pattern, history=closes,
                    half_life=half_life, repair_correlation=repair_correlation, start=earlier,
                    accept_bad_fit=accept_bad_fit, progress=console.progress,
                ), None  # fmt: skip
            except BadFit as error:
                fit, refusal = error.fit, f"{error} {out} was not written."
        for notice in notices:
            console.warn(notice, is_shown_elsewhere=notice in fit.reasons)
        if not refusal:
            elv.save(fit.model, out)
        show_fit(console, fit)
        _show_screening(console, market, dropped)
        console.count_routine()
        console.result |= {"model": None if refusal else out, "report": report}
        if refusal:
            console.result["error"] = refusal
            console.fail(refusal, BAD_FIT)
        else:
            console.show(f"Wrote the model to {out}")
        if report is not None:
            console.progress("Drawing the report")
            elv.write_report(fit, report)
            console.show(f"Wrote the report to {report}")


def _number_or_matrix(given: str, hints: "Hints") -> Any:
    from elvjax.io.reference.matrix import read_matrix
    from elvjax.io.tables.numbers import parse_number

    for point in () if os.path.exists(given) else ".,":
        if (number := parse_number(given.strip(), point)) is not None:
            return number
    return read_matrix(given, hints)


def _show_screening(console: Console, market: "Market", listed_in: str | None) -> None:
    reasons = console.result["dropped"] = Counter(quote.reason for quote in market.dropped)
    if reasons:
        counts = "; ".join(f"{count:,} {reason}" for reason, count in reasons.most_common())
        hint = (
            f"They are listed in {listed_in}" if listed_in else "List them with --dropped FILE.csv"
        )
        console.show(textwrap.fill(f"{market.screening().splitlines()[0]} ({counts}).", 100), hint)


def show_fit(console: Console, fit: "Fit") -> None:
    assert fit.model.source is not None
    columns = fit.columns()
    console.show_table(columns, fit.caption())
    *indices, members = records(columns)
    console.result |= {
        "verdict": fit.verdict,
        "reasons": fit.reasons,
        "settings": fit.model.source.settings,
        "tickers": fit.model.members,
        "converged": fit.converged,
        "indices": indices,
        "members": {
            key: value
            for key, value in members.items()
            if key not in ("ticker", "expiry", "forward_basis")
        },
    }
