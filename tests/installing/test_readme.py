"""The README's examples run, and the manual's links lead somewhere."""

import re
import shlex

import pytest

from support import CHECKOUT
from support.evaluating import evaluate
from support.training import train

README = (CHECKOUT / "README.md").read_text(encoding="utf-8")
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


def block(language):
    (code,) = re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)
    return code


def test_the_wrapper_example_plays_an_episode(capsys):
    exec(block("python"), {})
    assert re.fullmatch(r"score [01]\.\d+, \d+% arrived, 0% deadlocked\n", capsys.readouterr().out)


def test_the_two_commands_train_and_report(tmp_path, monkeypatch):
    """With a later flag for a shorter budget."""
    monkeypatch.chdir(tmp_path)
    training, evaluation = (shlex.split(line)[2:] for line in block("sh").splitlines())
    assert train(*training, "--minutes", 0.01, "--validations", 1, "--validation-episodes", 1) == 0
    assert evaluate(*evaluation, "--tests", 0) == 0
    assert "dqn-slots" in (tmp_path / "runs/report/report.html").read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
