"""A policy as the user names it: `lns,rounds=200`, a run folder, `module:Class` or `baseline`."""

import contextlib
import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from flatgym.agents.experiments.cluster import Failure
from flatgym.agents.experiments.options import read_options
from flatgym.agents.learners.checkpoint import BEST
from flatgym.agents.policy import Policy
from flatgym.agents.registry import POLICIES, new_policy
from flatgym.core.errors import FlatgymError

_BASELINE = "flatland_baselines.deadlock_avoidance_heuristic.policy.deadlock_avoidance_policy:DeadLockAvoidancePolicy"
_IMPORTABLE = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")
_OBSERVER = "obs_builder"  # the one option that is ours, not the policy's


class PolicySpec(NamedTuple):
    """All that another machine needs to build a policy."""

    label: str  # as typed
    name: str
    options: dict[str, Any]
    checkpoint: bytes | None = None  # as it was at the start, since training may still be replacing it

    @property
    def is_imported(self) -> bool:
        return self.checkpoint is None and self.name not in POLICIES

    @contextlib.contextmanager
    def build(self) -> Iterator[Any]:
        """A new policy: a flatgym `Policy`, or else one with Flatland's `act_many`."""
        if self.is_imported:
            yield _find(self.name)(**self._own_options())
        elif self.checkpoint is None:
            yield new_policy(self.name, **self.options)
        else:
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, BEST)).write_bytes(self.checkpoint)
                yield new_policy(copy, **self.options)

    def new_observer(self) -> Any:
        """The Flatland `ObservationBuilder` that the options name, if any."""
        return _find(self.options[_OBSERVER])() if _OBSERVER in self.options else None

    def fingerprint(self) -> str:
        """Changes with the weights, the options, the user's code, and any file or folder that an option names."""
        paths = []
        if self.is_imported:
            paths = [*_places(re.split("[.:]", self.name)[0]), *local_code()]
            paths += [Path(value) for value in self.options.values() if isinstance(value, str) and _exists(value)]
        return hashlib.sha256(
            repr((self.label, list(map(_stamp, paths)))).encode() + (self.checkpoint or b"")
        ).hexdigest()

    def _own_options(self) -> dict[str, Any]:
        return {key: value for key, value in self.options.items() if key != _OBSERVER}


def local_code() -> list[Path]:
    """The imported modules and packages that lie in the working directory, and so on no other machine."""
    places = {path for name in list(sys.modules) if "." not in name for path in _places(name)}
    return sorted(path for path in places if path.parent == Path.cwd())


def read_policy_spec(label: str) -> PolicySpec:
    """Mistakes show here, before any episode is played."""
    name, *pairs = [label] if _exists(label) else re.split(r",\s*(?=[\w-]+=)", label)
    options = read_options(f"an option of {name}", pairs)
    spec = PolicySpec(label, name, options)
    if name == "baseline":
        if importlib.util.find_spec("flatland_baselines") is None:
            raise FlatgymError("policy 'baseline' needs the package flatland-baselines")
        return _checked_import(spec._replace(name=_BASELINE))
    if name in POLICIES:
        new_policy(name, **options)
        return spec
    if _exists(name):
        new_policy(path := Path(name), **options)
        return spec._replace(checkpoint=(path / BEST if path.is_dir() else path).read_bytes())
    if _IMPORTABLE.fullmatch(name):
        return _checked_import(spec)
    choices = f"give a run folder or module:Class, or choose from {', '.join(POLICIES)}, baseline"
    raise FlatgymError(f"unknown policy {name!r}; {choices}. Options look like random,seed=1")


def _checked_import(spec: PolicySpec) -> PolicySpec:
    if str(Path.cwd()) not in sys.path:  # an installed command does not look there by itself
        sys.path.insert(0, str(Path.cwd()))
    maker = _find(spec.name)
    if isinstance(maker, type) and not (issubclass(maker, Policy) or hasattr(maker, "act_many")):
        raise FlatgymError(f"{spec.name} is neither a RailEnvPolicy nor a flatgym Policy")
    try:
        inspect.signature(maker).bind(**spec._own_options())
    except (TypeError, ValueError) as error:
        raise FlatgymError(f"policy {spec.name}: {error}; options look like {spec.name},key=value") from None
    if _OBSERVER in spec.options:
        _find(str(spec.options[_OBSERVER]))
    return spec


def _find(name: str) -> Any:
    module, _, attributes = name.partition(":")
    try:
        found = importlib.import_module(module)
        for attribute in attributes.split("."):
            found = getattr(found, attribute)
    except Exception as error:  # importing runs the user's code
        raise FlatgymError(f"cannot load {name}: {Failure.of(error).message}") from None
    return found


def _places(module: str) -> list[Path]:
    """Of a user's top-level module or package."""
    if module == "flatgym" or module.startswith("__"):
        return []
    found = getattr(sys.modules.get(module), "__dict__", {})
    return [Path(path) for path in found.get("__path__") or [found.get("__file__")] if path]


def _stamp(path: Path) -> list[tuple[str, int, int]]:
    """Sizes and times stand in for contents, which may run to gigabytes."""
    files = (file for file in sorted([path, *path.rglob("*")]) if file.is_file() and "__pycache__" not in file.parts)
    return [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def _exists(text: str) -> bool:
    return os.path.exists(text)  # noqa: PTH110 (Path raises on a very long name, and takes "" for ".")
