"""flatgym as a user gets it: from a wheel and from a git URL, in a virtual environment of its own."""

import json
import os
import re
import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path
from typing import NamedTuple

import jedi
import pytest

from support import CHECKOUT
from support.public import DOTTED_NAMES, PUBLIC

pytestmark = pytest.mark.skipif(os.name != "posix" or not shutil.which("git"), reason="needs symbolic links and git")

FOLDERS = {"flatgym": "", "agents": "agents", "wrappers": "wrappers"}  # and where each goes in the package
OUR_PACKAGES = Path(sysconfig.get_path("purelib"))
LEFT_OUT = ("flatgym", "__editable__", "torch", "stable_baselines3", "sb3_contrib", "tensorboard", "ray")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--quiet")

USERS_SCRIPT = """
import importlib.util

import agents, flatgym, wrappers
from flatgym.wrappers import EpisodeStatistics

assert importlib.util.find_spec("torch") is None
assert (agents.OWNER, wrappers.OWNER) == ("user", "user")
env = EpisodeStatistics(flatgym.parallel_env("flatland3/0/0", render_mode="rgb_array"))
observations, infos = env.reset(seed=0)
assert env.render().ndim == 3
while env.agents:
    observations, *_, infos = env.step({agent: observations[agent]["action_mask"].argmax() for agent in env.agents})
assert infos.popitem()[1]["statistics"]["arrived"] > 0
print(flatgym.__file__)
"""

# Reading the other libraries too would take far longer.
MYPY_SETTINGS = """
[mypy]
implicit_reexport = False
follow_imports = skip
[mypy-flatgym.*]
follow_imports = silent
"""


class Install(NamedTuple):
    commands: Path
    package: Path

    def run(self, command, *arguments, cwd, extras=False):
        """Also checks that the install is left as it was, since a lack of write permission does not stop root."""
        paths = os.pathsep.join(map(str, [self.package.parent, OUR_PACKAGES])) if extras else ""
        before = stamps(self.package)
        done = run(self.commands / command, *arguments, cwd=cwd, env=os.environ | {"PYTHONPATH": paths}, check=False)
        assert stamps(self.package) == before
        return done


def run(*command, check=True, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert not check or done.returncode == 0, done.stderr
    return done


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def files_in(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in paths if "__pycache__" not in path.parts and not path.name.startswith(".")}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a new repository, so that uncommitted work counts and the checkout gets no build files."""
    folder = tmp_path_factory.mktemp("repository")
    for name in FOLDERS:
        shutil.copytree(CHECKOUT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(CHECKOUT / name, folder)
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"
    for arguments in (["init"], ["add", "."], ["commit", "--message", "All"]):
        run(*git, *arguments, cwd=folder)
    return folder


def installed(home, repository, as_wheel):
    """The dependencies are links to ours, without the extras."""
    venv.create(home, symlinks=True)
    (packages,) = home.glob("lib/*/site-packages")
    for entry in OUR_PACKAGES.iterdir():
        if not entry.name.startswith(LEFT_OUT):
            (packages / entry.name).symlink_to(entry)
    pip, source = (home / "bin" / "python", "-m", "pip", "--disable-pip-version-check"), f"git+{repository.as_uri()}"
    bare = {"cwd": home, "env": os.environ | {"PYTHONPATH": ""}}
    if as_wheel:  # by way of the source distribution, so that it is complete too
        run(home / "bin" / "python", "-m", "build", "--no-isolation", "--outdir", home, repository, **bare)
        (source,) = home.glob("*.whl")
    run(*pip, "install", *OFFLINE, source, **bare)
    return Install(home / "bin", packages / "flatgym")


@pytest.fixture(scope="module")
def install(repository, tmp_path_factory):
    wheel = installed(tmp_path_factory.mktemp("wheel"), repository, as_wheel=True)
    run("chmod", "-R", "a-w", wheel.package)
    yield wheel
    run("chmod", "-R", "u+w", wheel.package)


def test_a_git_url_installs_the_same_as_a_wheel(install, repository, tmp_path):
    from_git = installed(tmp_path, repository, as_wheel=False)
    assert files_in(from_git.package) == files_in(install.package)
    done = from_git.run("flatgym-evaluate", "--help", cwd=tmp_path)
    assert done.returncode == 0 and "--suite" in done.stdout


def test_it_holds_every_module_and_data_file(install):
    expected = {place / path for name, place in FOLDERS.items() for path in files_in(CHECKOUT / name)}
    assert files_in(install.package) == expected
    assert not any((install.package.parent / name).exists() for name in ("agents", "wrappers"))


def test_it_plays_without_torch_beside_a_users_agents_and_wrappers(install, tmp_path):
    (tmp_path / "agents").mkdir()
    for name in ("agents/__init__.py", "wrappers.py"):
        (tmp_path / name).write_text("OWNER = 'user'")
    done = install.run("python", "-c", USERS_SCRIPT, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert Path(done.stdout.strip()).parent == install.package


def test_training_without_torch_names_the_extra(install, tmp_path):
    done = install.run("flatgym-train", cwd=tmp_path)
    assert done.returncode == 2
    assert "'train' extra" in done.stderr and done.stderr.count("\n") == 1


def test_both_commands_work_in_an_empty_folder(install, tmp_path):
    pytest.importorskip("torch")
    brief = "--scenario", "flatland3/0/0", "--steps", 200, "--validations", 1, "--validation-episodes", 1
    done = install.run("flatgym-train", *brief, "--out", "run", cwd=tmp_path, extras=True)
    assert done.returncode == 0, done.stderr
    brief = "--scenario", "flatland3/0/0", "--workers", 1
    done = install.run("flatgym-evaluate", "run", "cpr", *brief, "--out", "report", cwd=tmp_path, extras=True)
    assert done.returncode == 0, done.stderr
    episodes = json.loads((tmp_path / "report" / "results.json").read_text())["episodes"]
    assert {episode["policy"] for episode in episodes} == {"run", "cpr"}
    assert any((tmp_path / "report").glob("*.html"))


def test_an_editor_shows_each_public_name_with_its_signature_and_docstring(install, tmp_path):
    project = jedi.Project(tmp_path, sys_path=[str(install.package.parent), sysconfig.get_path("stdlib")])
    for name in DOTTED_NAMES:
        script = jedi.Script(f"import flatgym\n{name}", project=project)
        (found,) = script.goto(follow_imports=True) if name.split(".")[-1].isupper() else script.infer()
        assert found.module_path.is_relative_to(install.package), name
        assert found.docstring(raw=True), f"{name} has no docstring"
        assert found.type == "statement" or found.get_signatures(), name


def test_a_type_checker_knows_each_public_name(install, tmp_path):
    lines = [f"import {', '.join(PUBLIC)}", *(f"reveal_type({name})" for name in DOTTED_NAMES)]
    mistakes = ["flatgym.vector_env(2, mask=3)", "flatgym.parallel_env(masks='cpr')", "flatgym.paralel_env"]
    (tmp_path / "use.py").write_text("\n".join(lines + mistakes))
    (tmp_path / "mypy.ini").write_text(MYPY_SETTINGS)
    printed = install.run("python", "-m", "mypy", "use.py", cwd=tmp_path).stdout
    revealed = dict(zip(DOTTED_NAMES, re.findall(r'Revealed type is "(.*)"', printed), strict=True))
    assert [name for name, kind in revealed.items() if kind == "Any"] == []
    errors = re.findall(r"^use.py:(\d+): error", printed, re.MULTILINE)
    assert [(lines + mistakes)[int(line) - 1] for line in errors] == mistakes
