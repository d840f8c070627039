"""docs/environments.md against the code."""

import inspect
import re

import pytest

import flatgym
from flatgym.rewards.terms import REWARDS
from support import CHECKOUT

MANUAL = (CHECKOUT / "docs" / "environments.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_examples_run(example):
    exec(example, {})


def test_it_names_every_argument_reward_wrapper_and_script():
    forms = flatgym.parallel_env, flatgym.env, flatgym.vector_env
    arguments = {name for form in forms for name in inspect.signature(form).parameters} - {"unknown"}
    scripts = [path.name for path in (CHECKOUT / "examples").glob("*.py") if path.stem != "submission"]
    names = *arguments, *REWARDS, *flatgym.Reward._fields, *flatgym.RewardFacts._fields, *flatgym.wrappers.__all__
    assert [name for name in (*names, *scripts) if not re.search(rf"`{name}[`(]", MANUAL)] == []


def test_the_weights_that_it_quotes_are_those_in_use():
    quoted = dict(re.findall(r"^\| `([\w-]+)` \| `(\w+=[^`]*)` \|", MANUAL, re.MULTILINE))
    assert {name: eval(f"flatgym.Reward({weights})") for name, weights in quoted.items()} == REWARDS


def test_the_libraries_versions_are_those_that_the_tests_use():
    listed = re.findall(r"^\| `([\w-]+)`[^|]* \| (\d+\.\d+\.\d+) \|", MANUAL, re.MULTILINE)
    pinned = (CHECKOUT / "constraints.txt").read_text().split()
    assert len(listed) == 8 and [name for name, version in listed if f"{name}=={version}" not in pinned] == []
