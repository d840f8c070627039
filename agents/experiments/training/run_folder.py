"""A run's files. Each is written atomically, so a kill at any moment leaves a folder that resumes."""

import contextlib
import csv
import dataclasses
import importlib.metadata
import io
import json
import platform
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

import flatgym
from flatgym.agents.experiments.training.config import Training, overlay
from flatgym.agents.learners.checkpoint import BEST, LAST, require_known_format
from flatgym.core.errors import FlatgymError
from flatgym.core.storage import write_atomically
from flatgym.core.textfiles import read_text

FORMAT = 1
_PACKAGES = ("flatland-rl", "gymnasium", "numba", "numpy", "sb3-contrib", "torch", "torch-geometric")


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config, self.best, self.last = path / "config.json", path / BEST, path / LAST

    def require_new(self) -> None:
        if self.path.exists() and (not self.path.is_dir() or any(self.path.iterdir())):
            hint = f", or go on with --resume {self.path}" if self.config.exists() else ""
            raise FlatgymError(f"{self.path} already exists; choose another --out{hint}")

    def create(self, config: Training) -> None:
        self.require_new()
        versions = {"flatgym": flatgym.__version__, "python": platform.python_version()}
        for package in _PACKAGES:
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                versions[package] = importlib.metadata.version(package)
        content = {"format": FORMAT, "settings": dataclasses.asdict(config), "versions": versions}
        write_atomically(self.config, json.dumps(content, indent=1) + "\n")

    def read_config(self) -> Training:
        if not self.config.is_file():
            raise FlatgymError(f"{self.path}: not a run folder, as it has no {self.config.name}")
        try:
            content = json.loads(read_text(self.config))
            require_known_format(self.config, content["format"], FORMAT)
            return overlay(Training(), content["settings"], self.config)
        except (json.JSONDecodeError, KeyError, TypeError):
            raise FlatgymError(f"{self.config}: not a run's config, or cut short") from None

    def write_curve(self, rows: list[dict[str, float]]) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: round(value, 4) for name, value in row.items()} for row in rows)
        write_atomically(self.path / "curve.csv", text.getvalue())

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keeps a second process from training in the same folder."""
        try:
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout:
            raise FlatgymError(f"{self.path} is being trained by another process") from None
        with lock:
            yield
