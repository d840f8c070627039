"""docs/tutorial.md from top to bottom, in an empty folder."""

import re
import runpy
import shlex
import sys

import numpy as np
import pytest

from support import CHECKOUT
from support.evaluating import evaluate, saved
from support.training import train

PAGE = (CHECKOUT / "docs" / "tutorial.md").read_text(encoding="utf-8")
FILES = dict(re.findall(r"```python\n# (\S+)\n(.*?)```", PAGE, re.DOTALL))
COMMANDS = [shlex.split(block.replace("\\\n", "")) for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)]


@pytest.fixture(scope="module", autouse=True)
def students_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("student")
    for name, code in FILES.items():
        (folder / name).write_text(code)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        yield
    for name in FILES:
        sys.modules.pop(name.removesuffix(".py"), None)


def script(name):
    """Its variables, once it has run."""
    assert ["python", name] in COMMANDS
    return runpy.run_path(name, run_name="__main__")


def flags(program):
    (command,) = (command for command in COMMANDS if command[0] == program)
    return command[1:]


def test_the_tests_below_leave_out_no_block():
    assert (len(FILES), len(COMMANDS)) == (PAGE.count("```python"), 6)


def test_random_choices_bring_trains_home_without_a_deadlock():
    statistics = script("play.py")["info"]["statistics"]
    assert statistics["trains"] == 20 and statistics["arrived"] > 0 and statistics["deadlocked"] == 0


def test_the_observation_sees_trains_ahead():
    rows = script("try_features.py")["observations"]["observation"]
    assert rows.shape == (4, 55) and rows[:, -4:].any()


def test_the_comparison_prints_the_table_that_is_quoted(capsys):
    table = script("compare_rule.py")["table"]
    assert len(table) == 40 and not table["error"].any()
    (quoted,) = re.findall(r"```text\n(.*?)```", PAGE, re.DOTALL)
    assert " ".join(quoted.splitlines()[-1].split()) in " ".join(capsys.readouterr().out.split())


def test_the_network_trains_and_is_evaluated():
    """With later flags for a shorter budget."""
    pytest.importorskip("torch")
    brief = "--minutes 0.01 --scenario flatland3/2 --validations 1 --validation-episodes 1 --ppo.rollout 2000"
    assert train(*flags("flatgym-train"), *brief.split()) == 0
    assert evaluate(*flags("flatgym-evaluate"), "--tests", 2, "--levels", "0-1") == 0
    assert set(saved("runs/report")["summary"]) == {"runs/mine", "cpr", "lns"}


def test_the_transitions_hold_all_that_each_train_earns_after_its_first_decision():
    found = script("follow_trains.py")
    transitions, trains = found["transitions"], list(found["latest"])
    assert sum(after is None for *_, after in transitions) == len(trains) < len(transitions)
    assert not any(np.shares_memory(before, after) for before, *_, after in transitions if after is not None)
    envs, at_first = found["envs"], {}
    observations, infos = envs.reset(seed=0)
    while infos["deciding"][0]:
        at_first.setdefault(infos["train"][0], infos["earned"][0])
        observations, *_, infos = envs.step(observations["action_mask"].argmax(axis=1))
    expected = infos["returns"][0, trains].sum() - sum(at_first.values())
    assert sum(reward for _, _, reward, _ in transitions) == pytest.approx(expected)
