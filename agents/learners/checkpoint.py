"""Checkpoints: safetensors files, which hold arrays and a JSON header and run no code on load."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from flatgym.core.errors import FlatgymError
from flatgym.core.storage import write_atomically

FORMAT = 1
BEST, LAST = "best.safetensors", "last.safetensors"


class Checkpoint(NamedTuple):
    header: dict[str, Any]  # "policy" is a `policy.PolicyConfig`; "progress" lets a run resume
    arrays: dict[str, np.ndarray]

    def part(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays of one part: network, learned or optimizer."""
        start = f"{prefix}."
        return {name.removeprefix(start): array for name, array in self.arrays.items() if name.startswith(start)}


def write_checkpoint(path: Path, header: dict[str, Any], **parts: dict[str, np.ndarray]) -> None:
    arrays = {f"{prefix}.{name}": array for prefix, part in parts.items() for name, array in part.items()}
    write_atomically(path, safetensors.numpy.save(arrays, {"flatgym": json.dumps({"format": FORMAT, **header})}))


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = json.loads((file.metadata() or {})["flatgym"])
            require_known_format(path, header["format"], FORMAT)
            return Checkpoint(header, {name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError, TypeError):
        raise FlatgymError(f"{path}: not a flatgym checkpoint, or cut short") from None


def require_known_format(path: Path, found: object, known: int) -> None:
    if found != known:
        raise FlatgymError(f"{path}: format version {found!r}, but this flatgym reads version {known}; upgrade it")
