"""Results as CSV and JSON."""

import csv
import io
import json
from importlib.metadata import version
from typing import Any

import flatgym
from flatgym.agents.experiments.evaluation.results import EpisodeResult, Estimate, Results

FORMAT = 1
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(results: Results) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([EpisodeResult._fields, *(map(_inert, episode) for episode in results.episodes)])
    mark = "" if text.getvalue().isascii() else "\ufeff"  # without it, Excel garbles other letters
    return mark + text.getvalue()


def summary_of(results: Results) -> dict[str, dict[str, Any]]:
    """Each policy's means, their intervals, and its paired differences from the reference."""
    return {
        summary.policy: {
            "episodes": summary.episodes,
            "failed": summary.failed,
            **{name: estimate.mean for name, estimate in summary.means.items()},
            "losses": summary.losses,
            "intervals": {name: _bounds(estimate) for name, estimate in summary.means.items()},
            "differences": {
                name: {"mean": estimate.mean, "interval": _bounds(estimate)}
                for name, estimate in summary.differences.items()
            },
        }
        for summary in results.summaries()
    }


def as_json(results: Results, settings: dict[str, Any]) -> str:
    document = {
        "format": FORMAT,
        "versions": versions(),
        "settings": settings,
        "scoring": results.scoring,
        "score_alone": results.score_alone,
        "reference": results.reference,
        "summary": summary_of(results),
        "episodes": [episode._asdict() for episode in results.episodes],
    }
    return json.dumps(document, indent=1, default=str) + "\n"


def versions() -> dict[str, str]:
    return {"flatgym": flatgym.__version__, "flatland-rl": version("flatland-rl")}


def _bounds(estimate: Estimate) -> list[float] | None:
    return None if estimate.margin is None else [estimate.mean - estimate.margin, estimate.mean + estimate.margin]


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_SIGNS) else cell
