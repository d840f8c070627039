"""Results as tables of text, which the terminal and the report share."""

from pathlib import Path
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from flatgym.agents.experiments.evaluation.results import HEADINGS, METRICS, Estimate, Results
from flatgym.engines.metrics import CAUSES

_MOST_REMARKS = 3  # for a policy


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]


def formatted(name: str, value: float, sign: str = "") -> str:
    if name == "policy_seconds":
        return f"{value:{sign}.3f} s"
    return f"{value:{sign}.4f}" if name == "score" else f"{value:{sign}.1%}"


def means_table(results: Results) -> Table:
    summaries = results.summaries()
    count, any_failed = summaries[0].episodes, any(summary.failed for summary in summaries)
    rows = [
        [
            summary.policy,
            *(_interval(name, summary.means[name]) for name in METRICS[:2]),
            *(formatted(name, summary.means[name].mean) for name in METRICS[2:]),
            *[f"{summary.failed} of {count}"] * any_failed,
        ]
        for summary in summaries
    ]
    title = f"Means over {count} episodes, with 95% intervals" if count > 1 else "One episode"
    return Table(title, ["policy", *HEADINGS.values(), *["failed"] * any_failed], rows)


def differences_table(results: Results) -> Table:
    rows = [
        [
            summary.policy,
            *(
                _interval(name, summary.differences[name], "+")
                + (" *" if summary.differences[name].excludes_zero else "  ")
                for name in METRICS[:3]
            ),
            "/".join(map(str, summary.record)),
        ]
        for summary in results.summaries()
        if summary.differences
    ]
    title = f"Paired differences from {results.reference} (* the 95% interval excludes 0)"
    return Table(title, ["policy", *list(HEADINGS.values())[:3], "won/tied/lost"], rows)


def losses_table(results: Results) -> Table:
    """A cause that cost no policy anything is left out."""
    summaries, alone = results.summaries(), results.score_alone
    causes = [cause for cause in CAUSES if any(summary.losses[cause] for summary in summaries)]
    rows = [
        [summary.policy, *(f"{loss:.4f}" for loss in (sum(summary.losses.values()), *map(summary.losses.get, causes)))]
        for summary in summaries
    ]
    title = f"Loss by cause, under {results.scoring} scoring"
    if alone is not None:
        title += f". Each train alone: score {alone:.4f}, loss {1 - alone:.4f}"
    return Table(title, ["policy", "total", *(cause.replace("_", " ") for cause in causes)], rows)


def tests_table(results: Results) -> Table:
    rows = []
    for test, part in results.split("test").items():
        trains = sorted({episode.trains for episode in part.episodes})
        cells = [
            " ".join(formatted(name, summary.means[name].mean).rjust(6) for name in METRICS[:2])
            + (f" ({summary.failed} failed)" if summary.failed else "")
            for summary in part.summaries()
        ]
        rows.append([str(test), "-".join(map(str, sorted({trains[0], trains[-1]}))), *cells])
    return Table("Score and arrived, by test", ["test", "trains", *results.policies], rows if len(rows) > 1 else [])


def episodes_table(results: Results) -> Table:
    rows = [
        [
            episode.policy,
            episode.instance,
            str(episode.trains),
            *(formatted(name, getattr(episode, name)) for name in METRICS),
            episode.remark,
        ]
        for episode in results.episodes
    ]
    return Table(
        "Each episode; results.csv also has its loss by cause",
        ["policy", "instance", "trains", *HEADINGS.values(), "remark"],
        rows,
    )


def remarks(results: Results) -> list[str]:
    """Fallbacks and failures, which a mean would hide."""
    lines = []
    for summary in results.summaries():
        found = list(summary.remarks.items())
        lines += [f"{summary.policy}, {count} of {summary.episodes}: {text}" for text, count in found[:_MOST_REMARKS]]
        if others := sum(count for _, count in found[_MOST_REMARKS:]):
            lines.append(f"{summary.policy}, {others} of {summary.episodes}: other notes or failures")
    if any(episode.error for episode in results.episodes):
        lines.append("A failed episode counts as score 0, with no train arrived.")
    return lines


def print_results(results: Results, written: list[Path]) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 1000  # a log file has no edge to wrap at
    for make in (tests_table, losses_table, means_table, differences_table):
        title, headings, rows = make(results)
        if rows:
            table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
            for index, heading in enumerate(headings):
                table.add_column(_text(heading), justify="right" if index else "left", overflow="fold")
            for row in rows:
                table.add_row(*map(_text, row))
            console.print(_text(f"\n{title}", "bold"), table)
    if lines := remarks(results):
        console.print("", *map(_text, lines), sep="\n")
    if written:
        console.print(_text(f"\nWrote {', '.join(map(str, written))}"), soft_wrap=True)


def _text(words: str, style: str = "") -> Text:
    """A file's name may hold bytes that are not UTF-8."""
    return Text(words.encode(errors="backslashreplace").decode(), style)


def _interval(name: str, estimate: Estimate, sign: str = "") -> str:
    margin = "" if estimate.margin is None else f" ±{formatted(name, estimate.margin).rstrip('%')}"
    return formatted(name, estimate.mean, sign) + margin
