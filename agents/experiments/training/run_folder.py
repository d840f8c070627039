"""A run's files. Each is written atomically, so a kill at any moment leaves a folder that resumes."""

import contextlib
import csv
import dataclasses
import importlib.metadata
import io
import json
import platform
from pathlib import Path

import flatgym
from flatgym.agents.experiments.folders import LOCK, locked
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
        self.curve = path / "curve.csv"

    def require_new(self) -> None:
        if self.path.exists() and (not self.path.is_dir() or any(file.name != LOCK for file in self.path.iterdir())):
            hint = f", or go on with --resume {self.path}" if self.config.exists() else ""
            raise FlatgymError(f"{self.path} already exists; choose another --out{hint}")

    def require_resumable(self) -> None:
        """A run saves `last` before anything else, so without it the folder must hold nothing to lose."""
        if not self.last.exists() and (kept := [file.name for file in (self.best, self.curve) if file.exists()]):
            raise FlatgymError(
                f"{self.path} cannot be resumed, as it has no {LAST}. Starting again would replace its "
                f"{' and '.join(kept)}; put {LAST} back, or train with a new --out"
            )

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
        writer = csv.DictWriter(text, list(rows[-1]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: round(value, 4) for name, value in row.items()} for row in rows)
        write_atomically(self.curve, text.getvalue())

    def held(self) -> contextlib.AbstractContextManager[None]:
        """Keeps a second process from training in the same folder."""
        return locked(self.path, f"{self.path} is being trained by another process")
