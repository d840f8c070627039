import shutil
import sys

import pytest

from support.evaluating import OWN_POLICIES


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's working directory, with the module `own_policies`."""
    shutil.copy(OWN_POLICIES, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    sys.modules.pop("own_policies", None)
