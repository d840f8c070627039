"""What tests have in common."""

from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


def shared_file(name):
    """A file from the material that may lie beside the checkout. The test skips without it."""
    path = CHECKOUT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the project")
    return path
