"""What a run shows in TensorBoard."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from flatgym.agents.experiments.training.config import Training
from flatgym.core.storage import naming_errors


class Logger:
    """The horizontal axis is always the decisions made so far."""

    def __init__(
        self, folder: Path, config: Training, steps: int, baselines: Mapping[str, Mapping[str, float]]
    ) -> None:
        purge = steps + 1 if steps else None  # a killed run logged more than it saved
        self._files = folder / "events.*"
        with naming_errors(self._files):
            self._writer = SummaryWriter(str(folder), purge_step=purge, flush_secs=10)
            # Each baseline is a run of its own with the same tags, which draws it as a level line in our charts.
            self._baselines = [
                (SummaryWriter(str(folder / "baselines" / name), purge_step=purge), metrics)
                for name, metrics in baselines.items()
            ]
            for summary in hparams(_flat(dataclasses.asdict(config)), {"validation/score": 0, "validation/arrived": 0}):
                self._writer.file_writer.add_summary(summary)  # type: ignore[attr-defined]

    def log(self, group: str, metrics: Mapping[str, float], steps: int) -> None:
        with naming_errors(self._files):
            _write(self._writer, group, metrics, steps)

    def log_validation(self, metrics: Mapping[str, float], picture: np.ndarray, steps: int) -> None:
        with naming_errors(self._files):
            self._writer.add_image("validation/episode", picture, steps, dataformats="HWC")
            for writer, own in [(self._writer, metrics), *self._baselines]:
                _write(writer, "validation", own, steps)
                writer.flush()

    def close(self) -> None:
        with naming_errors(self._files):
            for writer in (self._writer, *(writer for writer, _ in self._baselines)):
                writer.close()


def _write(writer: SummaryWriter, group: str, metrics: Mapping[str, float], steps: int) -> None:
    for name, value in metrics.items():
        writer.add_scalar(f"{group}/{name}", value, steps)


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{name}.")
        else:
            shown = " ".join(map(str, value)) if isinstance(value, tuple) else value
            flat[prefix + name] = shown.encode(errors="replace").decode() if isinstance(shown, str) else shown
    return flat
