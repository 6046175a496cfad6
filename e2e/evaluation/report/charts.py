"""Charts of training curves and tuning trials. They hold no system names: the HTML page adds those."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lm.support.atomic import atomic_path

COLOURS = ("#2563c9", "#d9730d", "#0f9070", "#b8439a", "#6f56cf", "#8a6d1d", "#1693b8", "#c23b3b", "#5c6773")
_TEXT_COLOUR = "#4b5563"
_GRID_COLOUR = "#e5e7eb"
_MAX_MARKED_POINTS = 30  # a curve with fewer points gets a marker on each
_SHOWN_TRIALS_QUANTILE = 0.85  # the error rates above it may fall off the top of a tuning chart


def training_chart(histories: Sequence[tuple[dict[str, Any], str]], metric: str) -> Figure:
    """Draw the losses and the dev error rate over time, for pairs of a ``history.json`` and a colour."""
    figure, (losses, errors) = _panels(2)
    for history, colour in histories:
        for axes, key, style in (
            (losses, "train_loss", "-"),
            (losses, "dev_loss", ":"),
            (errors, f"dev_{metric}", "-"),
        ):
            points = [(row["seconds"] / 60, row[key]) for row in history["rows"] if row.get(key) is not None]
            if points:
                marker = "." if len(points) < _MAX_MARKED_POINTS else ""
                axes.plot(*zip(*points, strict=True), linestyle=style, marker=marker, color=colour)
    losses.set(xlabel="minutes", ylabel="loss (solid: train, dotted: dev)")
    errors.set(xlabel="minutes", ylabel=f"dev {metric.upper()}")
    errors.set_ylim(0, min(errors.get_ylim()[1], 1.05))
    errors.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def tuning_chart(summary: dict[str, Any], colour: str = COLOURS[0]) -> Figure | None:
    """Draw each trial's error rate against each tuned weight, or return None if none was tuned."""
    trials = summary["trials"]
    with_lm = [trial for trial in trials if not trial["muted"]]
    names = sorted(
        {name for trial in with_lm for name in trial["weights"]}, key=lambda name: (name != "lm_weight", name)
    )
    if not names:
        return None
    figure, panels = _panels(len(names), sharey=True)
    rates = np.array([trial["rate"] for trial in with_lm])
    no_lm_rate = min((trial["rate"] for trial in trials if trial["muted"]), default=None)
    for axes, name in zip(panels, names, strict=True):
        axes.scatter(
            [trial["weights"][name] for trial in with_lm], rates, 18, colour, alpha=0.55, linewidths=0
        )
        axes.set_xlabel(name.replace("_", " ").replace("lm", "LM").replace("ctc", "CTC"))
        if no_lm_rate is not None:
            axes.axhline(no_lm_rate, color=_TEXT_COLOUR, linestyle="--", linewidth=1, label="no LM")
        if summary["chosen"] is not None:
            chosen = trials[summary["chosen"]]
            place = chosen["weights"].get(name, 0), chosen["rate"]
            axes.scatter(*place, 110, "none", edgecolors="black", linewidths=1.5, label="chosen")
    # Extreme weights give error rates so high that they would flatten the rest of the chart.
    low = min(trial["rate"] for trial in trials)
    high = max(float(np.quantile(rates, _SHOWN_TRIALS_QUANTILE)), no_lm_rate or 0, low + 0.005)
    panels[0].set(ylim=(low - 0.1 * (high - low), high + 0.2 * (high - low)))
    panels[0].set_ylabel(f"dev {summary['metric'].upper()}")
    panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    if (entries := panels[0].get_legend_handles_labels())[0]:
        figure.legend(*entries, loc="outside upper right", ncols=2, frameon=False, labelcolor=_TEXT_COLOUR)
    return figure


def save_png(figure: Figure, path: Path) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)


def svg_base64(figure: Figure) -> str:
    """Return a figure as SVG in base 64. The same figure always gives the same bytes."""
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "e2e"}):
        figure.savefig(file, format="svg", metadata={"Date": None})
    return base64.b64encode(file.getvalue()).decode()


def _panels(count: int, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    """Return a figure with a row of `count` empty axes in the report's style."""
    figure = Figure(figsize=(11, 2.7), layout="constrained")
    panels = list(figure.subplots(1, count, sharey=sharey, squeeze=False, gridspec_kw={"wspace": 0.06})[0])
    for axes in panels:
        axes.spines[:].set_visible(False)
        axes.grid(color=_GRID_COLOUR)
        axes.set_axisbelow(True)
        axes.tick_params(length=0, labelsize=9, labelcolor=_TEXT_COLOUR)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_color(_TEXT_COLOUR)
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, panels
