"""A policy as the user gives it: `lns,rounds=200`, a run folder, `module:Class`, `baseline` or an object."""

import copy
import hashlib
import importlib.util
import inspect
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from flatgym.agents.experiments.cluster import local_code, module_paths
from flatgym.agents.experiments.options import read_options
from flatgym.agents.learners.checkpoint import BEST, read_checkpoint
from flatgym.agents.learners.policy import PolicyConfig
from flatgym.agents.policy import Policy
from flatgym.agents.registry import POLICIES, SHIPPED, WEIGHTS, new_policy
from flatgym.core.errors import FlatgymError
from flatgym.core.imports import import_named

_BASELINE = "flatland_baselines.deadlock_avoidance_heuristic.policy.deadlock_avoidance_policy:DeadLockAvoidancePolicy"
_IMPORTABLE = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")
_OBS_BUILDER = "obs_builder"  # the one option that is ours, not the policy's


class PolicySpec(NamedTuple):
    """All that another machine needs to build a policy."""

    label: str
    name: str
    options: dict[str, Any]
    checkpoint: bytes | None = None  # as it was at the start, since training may still be replacing it
    modules: tuple[str, ...] = ()  # the user's own, which it imports

    def load(self) -> Callable[[], Any]:
        """Imports its code. Returns the maker of a flatgym `Policy`, or else of one with Flatland's `act_many`."""
        if self.checkpoint is not None:
            with tempfile.TemporaryDirectory() as folder:
                (file := Path(folder, BEST)).write_bytes(self.checkpoint)
                policy = new_policy(file, **self.options)
            return lambda: policy
        if self.name in POLICIES:
            return partial(new_policy, self.name, **self.options)
        return partial(import_named(self.name, "policy"), **self.own_options())

    def new_obs_builder(self) -> Any:
        """The Flatland `ObservationBuilder` that the options name, if any."""
        name = self.options.get(_OBS_BUILDER)
        return None if name is None else import_named(name, _OBS_BUILDER)()

    def fingerprint(self) -> str:
        """Changes with the weights, the options, the user's code, and any file or folder that an option names."""
        paths = []
        if self.modules:
            paths = [*(path for module in self.modules for path in module_paths(module)), *local_code(), WEIGHTS]
            paths += [Path(value) for value in self.options.values() if isinstance(value, str) and _exists(value)]
        known_by = self.label, self.name, self.options, list(map(_stamp, paths))
        return hashlib.sha256(repr(known_by).encode() + (self.checkpoint or b"")).hexdigest()

    def own_options(self) -> dict[str, Any]:
        return {key: value for key, value in self.options.items() if key != _OBS_BUILDER}


class ObjectSpec(NamedTuple):
    """A policy that was given as a Python object. Every episode gets a copy, so that none sees another's state."""

    label: str
    policy: Any
    obs_builder: Any = None
    is_pickled: bool = False
    modules: tuple[str, ...] = ("__main__",)

    def pickled(self) -> "ObjectSpec":
        """For other processes. Lambdas, and whatever a script or a notebook defines, travel with their code."""
        policy, obs_builder = map(cloudpickle.dumps, (self.policy, self.obs_builder))
        return self._replace(policy=policy, obs_builder=obs_builder, is_pickled=True)

    def load(self) -> Callable[[], Any]:
        policy = self._copy_of(self.policy)
        return lambda: policy

    def new_obs_builder(self) -> Any:
        return self._copy_of(self.obs_builder)

    def fingerprint(self) -> str:
        """Never the same, as nothing tells whether an object still acts as it did."""
        return uuid.uuid4().hex

    def _copy_of(self, part: Any) -> Any:
        if self.is_pickled:
            return pickle.loads(part)
        try:
            return copy.deepcopy(part)
        except (TypeError, RuntimeError, pickle.PicklingError):  # it holds a lock, a file or the like
            return part


Spec = PolicySpec | ObjectSpec


def policy_spec(label: str, given: Any, trust_code: bool = False) -> Spec:
    """Mistakes show here, before any episode is played."""
    if isinstance(given, str | os.PathLike):
        return read_policy_spec(os.fspath(given), trust_code)._replace(label=label)
    policy, obs_builder = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
    if isinstance(policy, type) or not (isinstance(policy, Policy) or hasattr(policy, "act_many")):
        hint = "; make an object of the class" if isinstance(policy, type) else "; wrap a function in flatgym.as_policy"
        raise FlatgymError(f"policy {label!r} must be a name, a run folder or a RailEnvPolicy{hint * callable(policy)}")
    return ObjectSpec(label, unwrapped(policy), obs_builder)


def unwrapped(policy: Any) -> Any:
    """The `Policy` inside one of our own RailEnvPolicies, which can play on the twin."""
    bridge = sys.modules.get("flatgym.agents.bridge")  # importing it would cost a second
    return policy.policy if bridge and type(policy) is bridge.FlatlandPolicy else policy


def read_policy_spec(label: str, trust_code: bool = False) -> PolicySpec:
    name, *pairs = [label] if _exists(label) else re.split(r",\s*(?=[\w-]+=)", label)
    options = read_options(f"an option of {name}", pairs)
    spec = PolicySpec(label, name, options)
    if name == "baseline":
        if importlib.util.find_spec("flatland_baselines") is None:
            raise FlatgymError("policy 'baseline' needs the package flatland-baselines")
        return _checked_import(spec._replace(name=_BASELINE))
    if name in SHIPPED:
        return _checked_run(spec, WEIGHTS / name)
    if name in POLICIES:
        new_policy(name, **options)
        return spec
    if _exists(name):
        return _checked_run(spec._replace(options=options | {"trust_code": True}) if trust_code else spec, Path(name))
    if _IMPORTABLE.fullmatch(name):
        return _checked_import(spec)
    choices = f"give a run folder or module:Class, or choose from {', '.join(POLICIES)}, baseline"
    raise FlatgymError(f"unknown policy {name!r}; {choices}. Options look like random,seed=1")


def _checked_run(spec: PolicySpec, path: Path) -> PolicySpec:
    new_policy(spec.name, **spec.options)
    file = path / BEST if path.is_dir() else path
    named = PolicyConfig(**read_checkpoint(file).header["policy"]).users_code if spec.options.get("trust_code") else []
    return spec._replace(checkpoint=file.read_bytes(), modules=tuple(map(_package, named)))


def _checked_import(spec: PolicySpec) -> PolicySpec:
    maker = import_named(spec.name, "policy")
    if isinstance(maker, type) and not (issubclass(maker, Policy) or hasattr(maker, "act_many")):
        raise FlatgymError(f"{spec.name} is neither a RailEnvPolicy nor a flatgym Policy")
    try:
        inspect.signature(maker).bind(**spec.own_options())
    except (TypeError, ValueError) as error:
        raise FlatgymError(f"policy {spec.name}: {error}; options look like {spec.name},key=value") from None
    if _OBS_BUILDER in spec.options:
        import_named(spec.options[_OBS_BUILDER], _OBS_BUILDER)
    return spec._replace(modules=(_package(spec.name),))


def _package(name: str) -> str:
    """The top-level module of `module:attribute`."""
    return re.split("[.:]", name)[0]


def _stamp(path: Path) -> list[tuple[str, int, int]]:
    """Sizes and times stand in for contents, which may run to gigabytes."""
    files = (file for file in sorted([path, *path.rglob("*")]) if file.is_file() and "__pycache__" not in file.parts)
    return [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]


def _exists(text: str) -> bool:
    return os.path.exists(text)  # noqa: PTH110 (Path raises on a very long name, and takes "" for ".")
