"""Bad files, as the users of the two commands meet them."""

import pickle

import pytest

from flatgym.agents.experiments.training.cli import main as train
from support.evaluating import evaluate

SAVE = {"grid": [[4, 1025, 1025, 256]], "agents_static": [[[0, 1], 1, [0, 3]]]}
TABLE = "test_id,env_id,n_agents,x_dim,y_dim,n_cities,seed\nTest_0,Level_0,7,30,30,2,1\n"
BAD_FILES = {
    "cut.pkl": (pickle.dumps(SAVE)[:-9], "truncated"),
    "page.mpk": (b"<html>Not found</html>", "not a Flatland save"),
    "foreign.pkl": (pickle.dumps(range(3)), "not a type that Flatland saves"),
    "wide.pkl": (pickle.dumps({**SAVE, "grid": [[4] * 513]}), "limit of 512"),
    "book.xlsx": (b"PK\3\4\0\0", "not"),
    "misspelt.csv": (TABLE.replace("seed", "sead").encode(), "unknown column 'sead'"),
    "small.csv": (TABLE.replace("30,30", "15,15").encode(), "large enough for two cities"),
    "crowded.csv": (TABLE.replace(",7,", ",10001,").encode(), "from 1 to 10000"),
    "rounded.csv": (TABLE.replace(",1\n", ",8.4E+18\n").encode(), "rounded by a spreadsheet"),
}


@pytest.fixture
def bad(request, tmp_path):
    content, cause = BAD_FILES[request.param]
    (tmp_path / request.param).write_bytes(content)
    return tmp_path / request.param, cause


def assert_one_line(capsys, path, cause):
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"error: {path}: ")
    assert cause in line.removeprefix(f"error: {path}: ")


@pytest.mark.parametrize("flag", ["--scenario", "--suite"])
@pytest.mark.parametrize("bad", BAD_FILES, indirect=True)
def test_evaluating_a_bad_file_gives_one_line(bad, flag, capsys):
    assert evaluate("idle", flag, bad[0]) == 2
    assert_one_line(capsys, *bad)


@pytest.mark.parametrize("bad", ["cut.pkl"], indirect=True)
def test_a_bad_save_in_a_folder_gives_one_line(bad, tmp_path, capsys):
    assert evaluate("idle", "--suite", tmp_path) == 2
    assert_one_line(capsys, *bad)


def test_an_unknown_key_gives_one_line(tmp_path, capsys):
    (tmp_path / "run.toml").write_text("minuts = 5", "utf-16")
    with pytest.raises(SystemExit, match="2"):
        train(["--config", str(tmp_path / "run.toml")])
    assert_one_line(capsys, tmp_path / "run.toml", "unknown key 'minuts'")
