"""The report's figures, as SVG that can go straight into a paper."""

import io
import warnings
from collections.abc import Callable
from itertools import cycle

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from flatgym.agents.experiments.evaluation.results import HEADINGS, METRICS, Estimate, Results
from flatgym.engines.metrics import CAUSES

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#20262e", "#8459c4", "#8c8c8c")
_MARKERS = "osD^vPX*"
_LONGEST_LABEL = 36
_STYLE = {
    "svg.fonttype": "none",  # text stays text, for editing and searching
    "svg.hashsalt": "flatgym",
    "text.parse_math": False,  # a policy's name may hold a dollar sign
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


def draw_charts(results: Results) -> dict[str, str]:
    """Those that these results can fill."""
    wanted: dict[str, Callable[[Results], Figure]] = {"means": _means, "losses": _losses}
    if len(results.policies) > 1:
        wanted["differences"] = _differences
    if len(results.split("trains")) > 1:
        wanted["trains"] = _against_trains
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser picks the font
        return {name: _svg(draw(results)) for name, draw in wanted.items()}


def _means(results: Results) -> Figure:
    return _forest(results, {summary.policy: summary.means for summary in results.summaries()}, "{}")


def _differences(results: Results) -> Figure:
    rows = {summary.policy: summary.differences for summary in results.summaries() if summary.differences}
    figure = _forest(results, rows, "difference in {}")
    for axes in figure.axes:
        axes.axvline(0, color="#20262e", linewidth=0.9)
    figure.suptitle(f"Each policy minus {_short(results.reference)}, on the same instances", fontsize=9)
    return figure


def _forest(results: Results, rows: dict[str, dict[str, Estimate]], label: str) -> Figure:
    figure, looks = Figure((10, 0.95 + 0.3 * len(rows))), _looks(results)
    for axes, name in zip(figure.subplots(1, 3, sharey=True), METRICS, strict=False):
        for row, (policy, estimates) in enumerate(rows.items()):
            axes.errorbar(estimates[name].mean, row, xerr=estimates[name].margin, capsize=3, **looks[policy])
        axes.set(xlabel=label.format(HEADINGS[name]), ylim=(len(rows) - 0.4, -0.6))
        axes.set_yticks(range(len(rows)), [_short(policy) for policy in rows])
        axes.locator_params("x", nbins=5)
        if name != "score":
            axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _losses(results: Results) -> Figure:
    summaries = results.summaries()
    figure, ends = Figure((10, 1.2 + 0.3 * len(summaries))), np.zeros(len(summaries))
    axes = figure.subplots()
    for cause, colour in zip(CAUSES, _COLOURS, strict=False):
        if any(losses := [summary.losses[cause] for summary in summaries]):
            axes.barh(range(len(losses)), losses, 0.6, ends, color=colour, label=cause.replace("_", " "), zorder=2)
            ends = ends + losses
    if results.score_alone is not None:
        axes.axvline(1 - results.score_alone, color="#20262e", linestyle="--", label="each train alone", zorder=3)
    axes.set(xlabel="loss of score", xlim=(0, None), ylim=(len(summaries) - 0.4, -0.6))
    axes.set_yticks(range(len(summaries)), [_short(summary.policy) for summary in summaries])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(CAUSES) + 1)
    return figure


def _against_trains(results: Results) -> Figure:
    figure, looks = Figure((10, 3.6 + 0.06 * len(results.policies))), _looks(results)
    parts = results.split("trains")
    spread = (max(parts) / max(min(parts), 1)) ** (0.025 / len(looks))  # keeps the policies' bars apart
    for axes, name in zip(figure.subplots(1, 2), METRICS, strict=False):
        lines = []
        for index, (policy, look) in enumerate(looks.items()):
            estimates = [Estimate.of(part.column(policy, name)) for part in parts.values()]
            means, margins = [mean for mean, _ in estimates], [margin or 0 for _, margin in estimates]
            places = [count * spread ** (index - (len(looks) - 1) / 2) for count in parts]
            lines += axes.plot(places, means, markersize=4.5, linewidth=1.4, **look)
            axes.errorbar(places, means, margins, fmt="none", ecolor=look["color"], elinewidth=1, alpha=0.45)
        _frame(axes, name, list(parts), min(min(line.get_ydata()) for line in lines))
    figure.legend(lines, [_short(policy) for policy in looks], loc="outside upper center", ncols=min(len(looks), 5))
    return figure


def _frame(axes: Axes, name: str, counts: list[int], lowest: float) -> None:
    """The means set the scale: the interval of two episodes can be far wider than the figure's whole range."""
    axes.set(xscale="log", xlabel="trains", ylabel=HEADINGS[name])
    ticks = counts[:1]
    for count in counts:
        if count > 1.25 * ticks[-1]:
            ticks.append(count)
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_ylim(lowest - 0.08 if name == "score" else -0.03, 1.02)
    if name != "score":
        axes.yaxis.set_major_formatter(PercentFormatter(1))


def _looks(results: Results) -> dict[str, dict]:
    styles = zip(results.policies, cycle(_COLOURS), cycle(_MARKERS), strict=False)
    return {policy: {"color": colour, "marker": marker} for policy, colour, marker in styles}


def _short(label: str) -> str:
    label = "".join(sign if sign.isprintable() else "?" for sign in label)
    half = _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]
