import csv
import errno
import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from filelock import FileLock
from PIL import Image

from flatgym.agents.experiments.evaluation import runner
from flatgym.agents.experiments.evaluation.cases import choose_cases
from flatgym.agents.experiments.evaluation.policy_specs import read_policy_spec
from flatgym.agents.experiments.evaluation.settings import Evaluation
from flatgym.agents.registry import SHIPPED
from flatgym.scenarios.sources import open_source
from support import CHECKOUT, shared_file
from support.evaluating import LAUNCHER, evaluate, launch, metrics, saved

ONE = ["--scenario", "flatland3/0/0"]
FOUR = ["--tests", "0-1", "--levels", "0-1"]


@pytest.fixture(autouse=True)
def no_charts(monkeypatch):
    """They are slow, and test_report.py covers them."""
    monkeypatch.setattr("flatgym.agents.experiments.evaluation.report.page.draw_charts", lambda _: {})


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", CHECKOUT / "evaluate.py", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--suite" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "tyro" in imported
    assert not imported & {"numba", "torch", "flatland", "matplotlib", "scipy"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "name a policy"),
        ("cpr --tets 0", "did you mean --tests?"),
        ("cpr --engine fast", "'compiled'"),
        ("cpr --episodes many", "--episodes must be INT, not 'many'"),
        ("cpt", "choose from idle, random"),
        ("cpr cpr", "given twice"),
        ("random,sead=1", "its options: mask, seed"),
        ("random,name=1", "its options: mask, seed"),
        ("own_policies.py", "own_policies.py: not a flatgym checkpoint"),
        (".", "not a run folder"),
        ("cpr --suite flatland4", "vrsp2019"),
        ("cpr --tests 15", "among 0, 1,"),
        ("cpr --tests 0 --scenario flatland3/0", "either --scenario"),
        ("cpr --scenario missing.pkl", "missing.pkl"),
        ("cpr --scenario flatland3/0/0 --episodes 3", "add --validation"),
        ("cpr --workers 1e6", "0 to 1,024"),
        ("cpr --scenario flatland3/0-9 --episodes 1e5", "over all tests"),
        ("cpr --scoring best", "ecml2026"),
        ("cpr --reference lns", "among cpr"),
        ("cpr --tests 0 --out x --replay 4/0", "choose from 0/0, 0/1"),
        ("cpr --tests 0 --out own_policies.py", "is a file"),
        ("cpr --tests 0 --gif own_policies.py", "ending in .gif"),
        ("missing:Policy", "No module named 'missing'"),
        ("own_policies:Missing", "no attribute 'Missing'"),
        ("own_policies:Path", "neither a RailEnvPolicy"),
        ("own_policies:Forward,speed=1", "unexpected keyword argument 'speed'"),
    ],
)
def test_a_mistake_gives_one_line(project, capsys, arguments, words):
    assert evaluate(*arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and words in line


@pytest.mark.parametrize("module", ["gymnasium", "numba"])
def test_ctrl_c_during_an_import_prints_no_traceback(module):
    hook = f"lambda event, details: event == 'import' and details[0].startswith('{module}.') and signal.raise_signal(2)"
    code = f"import runpy, signal, sys; sys.addaudithook({hook}); runpy.run_path({LAUNCHER[1]!r}, run_name='__main__')"
    done = subprocess.run([LAUNCHER[0], "-c", code, "idle", *ONE], capture_output=True, text=True, timeout=120)
    assert done.returncode == 130 and "Traceback" not in done.stderr


def test_the_table_the_csv_and_the_json_agree(tmp_path, capsys):
    assert evaluate("idle", "cpr", *FOUR, "--out", tmp_path) == 0
    results, printed = saved(tmp_path), capsys.readouterr().out
    with (tmp_path / "results.csv").open(newline="", encoding="utf-8-sig") as file:
        assert list(csv.DictReader(file)) == [{k: str(v) for k, v in row.items()} for row in results["episodes"]]
    idle, cpr = results["summary"]["idle"], results["summary"]["cpr"]
    assert cpr["score"] == pytest.approx(sum(score for score, *_ in metrics(tmp_path, "cpr")) / 4)
    assert f"{cpr['score']:.4f} ±" in printed
    assert "differences from cpr" in printed and f"{idle['score'] - cpr['score']:+.4f} ±" in printed


def test_validation_draws_from_the_validation_pool():
    (case,) = choose_cases(Evaluation(tests="0", levels="1", validation=True, salt=8))
    assert case.build().trains == open_source("flatland3/0", validation=True).draw(9).trains


def test_a_saved_scenario_plays_the_same_from_its_bytes(tmp_path):
    path = tmp_path / "olten.pkl"
    path.write_bytes(shared_file("data/scenarios/olten.pkl").read_bytes())
    (case,) = choose_cases(Evaluation(scenario=str(path)))
    trains, sent = case.build().trains, case.portable()
    path.unlink()
    assert len(trains) == 52 and sent.build().trains == trains


def test_own_policies_play_beside_ours(project):
    observing = "own_policies:Observing,obs_builder=flatland.envs.observations:GlobalObsForRailEnv"
    forward, waiting, wrong = (f"own_policies:Forward,action={action}" for action in (2, 0, 7))
    assert evaluate("idle", forward, waiting, wrong, observing, *ONE, "--out", "out") == 1
    assert metrics("out", waiting) == metrics("out", "idle") != metrics("out", forward)
    errors = [row["error"] for row in saved("out")["episodes"]]
    assert errors[:3] == ["", "", ""] and "unknown action 7" in errors[3] and errors[4] == "RuntimeError: saw tuple"


def test_a_failed_episode_is_shown_and_counted(project, capsys):
    assert evaluate("cpr", "own_policies:Raising", *FOUR, "--out", "out") == 1
    assert metrics("out", "own_policies:Raising") == [[0, 0, 0, 0]] * 2 + metrics("out", "cpr")[2:]
    summary = saved("out")["summary"]["own_policies:Raising"]
    assert (summary["episodes"], summary["failed"]) == (4, 2) and summary["score"] < 0.5
    assert sum(summary["losses"].values()) == pytest.approx(1 - summary["score"])
    printed = capsys.readouterr()
    assert "2 of 4: failed: RuntimeError: no luck" in printed.out
    assert printed.err.count("Traceback") == 1


def test_a_policy_that_kills_its_worker_fails_alone(project):
    assert launch("own_policies:Exiting", "cpr", *ONE, "--out", "out").returncode == 1
    killer, cpr = saved("out")["episodes"]
    assert "died" in killer["error"] and killer["trains"] == 7
    assert not cpr["error"] and cpr["arrived"] > 0


def test_notes_are_shown_and_never_become_formulas(project, capsys):
    evaluate("own_policies:Noting,note==HYPERLINK([bold]é)", *ONE, "--out", "out")
    assert "1 of 1: =HYPERLINK([bold]é)" in capsys.readouterr().out
    assert ",'=HYPERLINK([bold]é)," in Path("out/results.csv").read_text(encoding="utf-8-sig")


def test_an_interrupted_evaluation_resumes(project, capsys):
    arguments = ["own_policies:Counting", "cpr", *FOUR, "--out", "out"]
    assert evaluate(*arguments) == 130
    assert capsys.readouterr().err == "interrupted: 2 of 8 episodes were finished; the same command resumes\n"
    with Path("out/journal.jsonl").open("a") as journal:
        journal.write('\n{"key": "cut sho')
    for _ in range(2):
        assert evaluate(*arguments) == 0
        assert Path("played").read_text() == "x" * 5  # two, the interrupted one, and the last two
    assert metrics("out", "own_policies:Counting") == metrics("out", "cpr")
    assert not Path("out/earlier").exists()


def test_other_settings_never_mix_in_and_destroy_nothing(project):
    evaluate("cpr", *ONE, "--out", "out")
    first = {name: Path("out", name).read_bytes() for name in ("results.csv", "results.json", "report.html")}
    evaluate("cpr", *ONE, "--salt", 5, "--out", "out")
    assert {name: Path("out/earlier/1", name).read_bytes() for name in first} == first
    assert metrics("out", "cpr") != metrics("out/earlier/1", "cpr")


def test_two_scorings_never_mix(project, capsys):
    evaluate("idle", *ONE, "--out", "out")
    evaluate("idle", "cpr", *ONE, "--scoring", "ecml2026", "--out", "out")
    before, after = saved("out/earlier/1"), saved("out")
    assert (before["scoring"], after["scoring"]) == ("default", "ecml2026")
    assert [row["scoring"] for row in after["episodes"]] == ["ecml2026"] * 2
    assert after["summary"]["idle"]["score"] < before["summary"]["idle"]["score"]
    assert "under ecml2026 scoring" in capsys.readouterr().out
    assert "under ecml2026 scoring" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["journal.jsonl", "results.csv", "report.html", "a.gif"])
def test_a_failed_write_names_its_file(project, monkeypatch, capsys, name):
    def open_on_a_full_disk(path, mode="r", *rest, **options):
        if name in path.name and "r" not in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return really_open(path, mode, *rest, **options)

    really_open = Path.open
    monkeypatch.setattr(Path, "open", open_on_a_full_disk)
    assert evaluate("idle", *ONE, "--out", "out", *["--gif", "out/a.gif"] * (name == "a.gif")) == 2
    assert capsys.readouterr().err == f"error: {Path('out', name)}: No space left on device\n"


def test_results_that_were_copied_in_are_kept(project):
    evaluate("idle", *ONE, "--out", "out")
    Path("out/results.csv").write_text("a week of work")
    evaluate("idle", *ONE, "--out", "out")
    assert Path("out/earlier/1/results.csv").read_text() == "a week of work"


def test_an_instance_that_cannot_be_set_up_is_no_policys_fault(project, monkeypatch, capsys):
    monkeypatch.setattr("flatgym.agents.experiments.evaluation.episode.new_engine", lambda *_: 1 / 0)
    assert evaluate("cpr", *ONE) == 2
    assert capsys.readouterr().err == "error: cannot set up flatland3/0/0: ZeroDivisionError: division by zero\n"


def test_an_out_that_is_not_utf8(project):
    assert evaluate("idle", *ONE, "--out", "caf\udce9") == 0
    assert saved("caf\udce9")["episodes"]


def test_changed_files_and_code_play_again(project, monkeypatch):
    def episode():
        evaluate("own_policies:Noting,weights=weights.txt", *ONE, "--out", "out")
        return saved("out")["episodes"][0]

    Path("weights.txt").write_text("old")
    assert episode() == episode()  # policy time and all
    Path("weights.txt").write_text("new")
    assert (before := episode())["note"] == "new"
    Path("own_policies.py").write_text(Path("own_policies.py").read_text() + "# edited\n")
    assert (after := episode()) != before
    Path("helper.py").write_text("")
    monkeypatch.setitem(sys.modules, "helper", SimpleNamespace(__file__=str(project / "helper.py")))
    assert (with_helper := episode()) != after
    Path("helper.py").write_text("# edited")
    assert (after := episode()) != with_helper
    monkeypatch.setattr(runner, "versions", lambda: {"flatgym": "9"})
    assert episode() != after


@pytest.fixture
def run(project, monkeypatch):
    """A run folder whose policies are just their checkpoints' text."""
    monkeypatch.setattr(
        "flatgym.agents.experiments.evaluation.policy_specs.new_policy",
        lambda name: Path(name).is_dir() or Path(name).read_text(),
    )
    Path("run").mkdir()
    Path("run/best.safetensors").write_text("best")
    return Path("run")


def test_a_run_folder_is_known_by_its_weights_as_they_were_at_the_start(run):
    first = read_policy_spec("run")
    for name in ("events.out.tfevents.1", "results.json", "last.safetensors"):
        (run / name).write_text("no part of the policy")
    assert read_policy_spec("run").fingerprint() == first.fingerprint()
    (run / "best.safetensors").write_text("new")
    assert read_policy_spec("run").fingerprint() != first.fingerprint()
    assert first.load()() == "best"


def test_a_shipped_model_is_any_folder_of_weights_and_is_known_by_them():
    assert set(SHIPPED) == {folder.name for folder in (CHECKOUT / "agents/weights").iterdir()} >= {"dqn-cpr"}
    assert read_policy_spec("dqn-cpr").checkpoint == (CHECKOUT / "agents/weights/dqn-cpr/best.safetensors").read_bytes()


@pytest.mark.parametrize("name", ["last.safetensors", "last.safetensors.bak", "results.safetensors"])
def test_a_checkpoint_plays_itself_whatever_its_name(run, name):
    (run / name).write_text("named")
    assert read_policy_spec(f"run/{name}").load()() == "named"


@pytest.mark.parametrize(("header", "words"), [(json.dumps({"format": 2}), "newer flatgym"), ("diary", "not an eval")])
def test_a_journal_that_we_cannot_read_is_left_alone(tmp_path, capsys, header, words):
    (tmp_path / "journal.jsonl").write_text(header)
    assert evaluate("idle", *ONE, "--out", tmp_path) == 2
    assert words in capsys.readouterr().err
    assert (tmp_path / "journal.jsonl").read_text() == header


def test_two_evaluations_do_not_share_a_folder(tmp_path, capsys):
    with FileLock(tmp_path / ".lock"):
        assert evaluate("idle", *ONE, "--out", tmp_path) == 2
    assert "another evaluation" in capsys.readouterr().err


def test_gif(tmp_path, capsys):
    (tmp_path / "folder.gif").mkdir()
    assert evaluate("cpr", *ONE, "--gif", tmp_path / "folder.gif") == 2
    assert "no folder" in capsys.readouterr().err
    assert evaluate("cpr", *ONE, "--gif", tmp_path / "new/episode.gif") == 0
    with Image.open(tmp_path / "new/episode.gif") as gif:
        assert 20 < gif.n_frames <= 241


def test_the_manuals_own_policy(project):
    manual = (CHECKOUT / "docs/evaluation.md").read_text(encoding="utf-8")
    code, command = re.search(r"```python\n(# mine.py.*?)```\s+```\npython evaluate.py (.*?)\n", manual, re.S).groups()
    Path("mine.py").write_text(code)
    assert evaluate(*command.split(), "--out", "out") == 0
    assert metrics("out", "mine:Staggered") != metrics("out", "mine:Staggered,gap=30")
