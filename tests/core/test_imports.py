import sys

import pytest

from flatgym import FlatgymError
from flatgym.core.imports import import_named


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    (tmp_path / "named_parts.py").write_text("class Outer:\n    inner = 7\n")
    (tmp_path / "named_broken.py").write_text("raise RuntimeError('two\\nlines')\n")
    (tmp_path / "named_leaves.py").write_text("raise SystemExit(2)\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    yield
    sys.modules.pop("named_parts", None)


def test_a_name_is_found_in_the_working_folder():
    assert import_named("named_parts:Outer.inner", "observation") == 7


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("named_parts", "must be a name like"),
        ("named_parts:", "must be a name like"),
        ("folder/named_parts:Outer", "must be a name like"),
        (None, "must be a name like"),
        ("named_parts.py:Outer", "leave out the .py"),
        ("named_parts:Missing", "has no attribute 'Missing'"),
        ("named_absent:Outer", "No module named 'named_absent'"),
        ("named_broken:Outer", "RuntimeError: two lines"),
        ("named_leaves:Outer", "SystemExit: 2"),
    ],
)
def test_a_bad_name_gets_an_error_with_the_field(name, reason):
    with pytest.raises(FlatgymError, match=f"^observation.*{reason}"):
        import_named(name, "observation")
