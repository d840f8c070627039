"""Fills in the page's template. Jinja escapes all text but our own SVG, CSS and script."""

from typing import Any

import jinja2

from flatgym.agents.experiments.evaluation import tables
from flatgym.agents.experiments.evaluation.exports import versions
from flatgym.agents.experiments.evaluation.report.charts import draw_charts
from flatgym.agents.experiments.evaluation.results import Results
from flatgym.rendering import scene


def as_html(results: Results, subject: str, recordings: dict[str, dict[str, dict[str, Any]]]) -> str:
    """`recordings` holds each `Recording.data()`, by instance and policy."""
    replays = [
        {
            "name": instance,
            "stage": next(iter(by_policy.values()))["stage"],
            "plays": [
                {"name": name, "steps": play["steps"], "events": play["events"]} for name, play in by_policy.items()
            ],
        }
        for instance, by_policy in recordings.items()
    ]
    look = {
        "statuses": [{"label": status.label, "colour": scene.COLOURS.get(status)} for status in scene.Status],
        **{name.lower(): getattr(scene, name) for name in ("PAPER", "INK", "TRACK", "RESERVED", "TARGET")},
    }
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates.get_template("page.html").render(
        subject=subject,
        results=results,
        versions=versions(),
        charts=draw_charts(results),
        means=tables.means_table(results),
        differences=tables.differences_table(results),
        losses=tables.losses_table(results),
        tests=tables.tests_table(results),
        episodes=tables.episodes_table(results),
        remarks=tables.remarks(results),
        data={"replays": replays, "look": look},
    )
