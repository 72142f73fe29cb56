"""Work on the tickers that are in no weights file, in which a fault stops nothing."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from elvjax.errors import InputError, Notice, collected, listing, warn

Result = TypeVar("Result")

# A fault that all the tickers share would otherwise cost two tries for each of them.
_MOST_SPLITS = 64
_MOST_REASONS = 3


def spared(
    work: Callable[[Sequence[str]], Result], tickers: Sequence[str], faults: dict[str, str]
) -> list[Result]:
    """The results of `work` on the tickers, in as few groups as their faults allow.

    A group that fails is split in halves. A ticker that fails alone goes into `faults` with its
    error. The notices of the groups that succeed are passed on as routine.
    """
    results, groups, splits = [], [tickers] if tickers else [], 0
    while groups:
        group = groups.pop(0)
        try:
            with collected() as notices:
                results.append(work(group))
        except InputError as error:
            if len(group) > 1 and (splits := splits + 1) <= _MOST_SPLITS:
                groups += [group[: len(group) // 2], group[len(group) // 2 :]]
            else:
                faults |= dict.fromkeys(group, str(error))
            continue
        for notice in notices:
            warn(Notice(notice, notice.tickers or group, routine=True))
    return results


def report_faults(faults: Mapping[str, str]) -> None:
    """Say in one notice which outsiders were left out, and why."""
    if faults:
        reasons = list(dict.fromkeys(faults.values()))
        more = len(reasons) - _MOST_REASONS
        warn(
            f"Left out {listing(faults)}, in no weights file and not usable as quoted. "
            + " ".join(reasons[:_MOST_REASONS])
            + f" There are {more} more such faults." * (more > 0),
            faults,
        )
