import pytest

from flatgym import FlatgymError
from flatgym.agents.experiments.options import read_options


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("3", 3), (" -0.5 ", -0.5), ("1E3", 1000.0), ("(1, 2)", (1, 2)), ("'3'", "3")],
        *[("true", True), ("TRUE", True), ("False", False), ("none", None), ("None", None)],
        *[("slots", "slots"), ("Runs/Best.pt", "Runs/Best.pt"), ("a=b", "a=b"), ("{[]: 1}", "{[]: 1}"), ("", "")],
    ],
)
def test_a_value_is_a_literal_or_else_text(text, value):
    assert repr(read_options("options", [f" time-limit ={text}"])) == repr({"time_limit": value})


@pytest.mark.parametrize("pair", ["depth", "=3"])
def test_an_option_needs_a_name_and_a_value(pair):
    with pytest.raises(FlatgymError, match="options must be name=number"):
        read_options("options", [pair])
