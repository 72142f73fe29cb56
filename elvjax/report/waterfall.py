"""A waterfall of a profit by its causes."""

import numpy as np
from matplotlib.axes import Axes

from elvjax.risk.explanation import Explanation

_GAIN, _LOSS, _TOTAL, _GREEKS = "#1b63b5", "#d9730d", "#6b7480", "#22272e"


def plot_explanation(
    explanation: Explanation, trade: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The book's profit, or one trade's, as a bar for each step from where the last one ended.

    A diamond marks where each bar would end if it were what the Greeks predicted.
    """
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    one = explanation.total if trade is None else explanation[trade]
    steps, predicted = (
        np.array([*x.values(), sum(x.values())]) for x in map(one.rounded, ("steps", "predicted"))
    )
    starts = np.append(np.cumsum(steps[:-1]) - steps[:-1], 0.0)
    names = [*one.steps, "profit"]
    labels = [f"{name}\n{step:+z.3g}" for name, step in zip(names, steps, strict=True)]
    colours = [*np.where(steps[:-1] >= 0, _GAIN, _LOSS), _TOTAL]
    places = np.arange(len(steps))
    ax.use_sticky_edges = False
    ax.bar(places, steps, 0.6, starts, color=colours, tick_label=labels)
    ax.hlines((starts + steps)[:-1], places[:-1], places[1:], color=_TOTAL, linewidth=0.6)
    ax.plot(places, starts + predicted, "D", color=_GREEKS, mec="white", label="by the Greeks")
    ax.axhline(0, color=_GREEKS, linewidth=0.6)
    name = "The book" if trade is None else trade
    paid = f", with {one.paid:.5g} paid" if one.paid else ""
    ax.set_title(f"{name}: from {one.before:.6g} to {one.after:.6g}{paid}", parse_math=False)
    ax.set_ylabel("profit so far")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False)
    return ax
