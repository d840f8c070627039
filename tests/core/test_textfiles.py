import codecs

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flatgym import FlatgymError
from flatgym.core.errors import say_once
from flatgym.core.textfiles import MAX_TEXT_BYTES, read_text, read_toml

TOML = '# Zürich\nout = "runs/zürich"\n\n[dqn]\ngamma = 0.99\nlayers = [1,2]\n'
SETTINGS = {"out": "runs/zürich", "dqn": {"gamma": 0.99, "layers": [1, 2]}}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "config.toml"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_encoding_reads_as_the_clean_file(saved, encoding, line_end):
    assert read_toml(saved(TOML.replace("\n", line_end).encode(encoding))) == SETTINGS


def test_a_decimal_comma_is_a_point(saved):
    assert read_toml(saved(TOML.replace("0.99", "0,99 # discount"))) == SETTINGS
    assert read_toml(saved("a = 0,001\nb = 2,5e-4")) == {"a": 0.001, "b": 0.00025}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("steps = 1,000", "ambiguous"),
        (r'out = "C:\Users\me"', "single quotes"),
        (r'out = "runs\new"', "single quotes"),
        ("agent = \u201cdqn\u201d", "straight quotes"),
        ("agent = dqn", "put text in quotes"),
        ("double = True", "lower case"),
        ("My settings\nseed = 1", "line 1.*begin a title with #"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("# ü\n".encode() + b"# \xfc", "line 2: .*mixes encodings"),
        (b"PK\3\4\0\0", "not text"),
        (codecs.BOM_UTF16_LE + b"a\0b", "cut off"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_bad_file_gives_its_name_and_the_cause(saved, content, cause):
    with pytest.raises(FlatgymError, match=rf"config\.toml: .*{cause}"):
        read_toml(saved(content))


def test_an_empty_file_gives_a_notice(saved, caplog):
    say_once.cache_clear()
    assert read_toml(saved("")) == {}
    assert "config.toml holds no settings" in caplog.text


def test_missing_and_huge_files_are_refused(tmp_path):
    with pytest.raises(FlatgymError, match=r"none\.toml: No such file"):
        read_text(tmp_path / "none.toml")
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(FlatgymError, match="limit of 16 MB"):
        read_text(tmp_path / "huge.toml")


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(TOML)), st.binary(max_size=6) | st.text("=,.\"'[]\\\n0a", max_size=6).map(str.encode))
def test_any_damage_gives_settings_or_one_line(saved, place, junk):
    path = saved(TOML.encode()[:place] + junk + TOML.encode()[place:])
    try:
        assert isinstance(read_toml(path), dict)
    except FlatgymError as error:
        assert str(error).startswith(str(path))
        assert "\n" not in str(error)
