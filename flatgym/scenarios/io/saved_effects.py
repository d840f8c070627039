"""Malfunction settings out of a save. A save names its effects generators; only Flatland's own are known."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.scenarios.config import MAX_STEPS
from flatgym.scenarios.generation import FLATLAND_CACHED_DRAWS
from flatgym.scenarios.instance import Malfunctions
from flatgym.scenarios.io.saved_values import items, number, random_state, whole
from flatgym.scenarios.io.unpacking import from_numpy

_MODULE = "flatland.envs.malfunction_effects_generators"
_GROUP = "flatland.core.effects_generator.MultiEffectsGeneratorWrapped"
_IDLE = (
    "flatland.core.effects_generator.EffectsGenerator",
    "flatland.envs.record_steps_effects_generator.RecordStepsEffectsGenerator",
)
_SETTINGS = ("malfunction_rate", "min_duration", "max_duration")
_MOST_EFFECTS = 16


class PlainEffect(NamedTuple):
    """Any train may break down at any time. The rest is the state of Flatland's `ParamMalfunctionGen`."""

    process: Malfunctions
    first_state: tuple | None = None  # the random state at its first trial, if it has made one
    draws: np.ndarray | None = None
    used: int = 0


class ConditionalEffect(NamedTuple):
    """Breakdowns that depend on what the trains do, which only the flatland engine deals out."""

    process: Malfunctions
    condition: str | None  # on_map, at_stop, or None for always
    earliest: int | None
    most: int | None


Effect = PlainEffect | ConditionalEffect


def read_effects(save: dict) -> list[Effect]:
    if save.get("effects_generator") is None:
        return [] if save.get("malfunction") is None else [_plain(save["malfunction"], save)]
    effects: list[Effect] = []
    for name, options in _flatten(save["effects_generator"]):
        if name == f"{_MODULE}.MalfunctionEffectsGenerator":
            if "param_malfunction_gen" in options:
                effects.append(_plain(options["param_malfunction_gen"], options))
        elif name == f"{_MODULE}.ConditionalMalfunctionEffectsGenerator":
            effects.append(_conditional(options, _condition(options)))
        elif name == f"{_MODULE}.IntermediateStopMalfunctionEffectsGenerator":
            effects.append(_conditional(options, "at_stop"))
        elif name not in _IDLE:
            raise _foreign("effects generator", name)
    return effects


def _flatten(root: Any) -> Iterator[tuple[str, dict]]:
    pending = [root]
    for _ in range(_MOST_EFFECTS):
        state = pending.pop(0)
        specs = state.get("specs", {})
        if state["cls"] == _GROUP:
            members = specs.get("args", []) if isinstance(specs, dict) else specs
            pending[:0] = items(members, "effects generators", _MOST_EFFECTS)
        else:
            yield state["cls"], specs.get("kwargs", specs)
        if not pending:
            return
    raise FlatgymError(f"it has more than the limit of {_MOST_EFFECTS} effects generators")


def _process(settings: Any) -> Malfunctions:
    is_named = isinstance(settings, dict)
    rate, shortest, longest = [settings[key] for key in _SETTINGS] if is_named else items(settings, "malfunction", 3)
    shortest = whole(shortest, "the shortest malfunction", 0, MAX_STEPS)
    longest = whole(longest, "the longest malfunction", shortest, MAX_STEPS)
    return Malfunctions(float(max(number(rate, "the malfunction rate", -np.inf), 0)), shortest, longest)


def _plain(settings: Any, cache: dict) -> PlainEffect:
    first_state = random_state(cache.get("malfunction_cached_random_state"))
    draws = from_numpy(cache.get("malfunction_cached_rand"))
    if first_state is not None:
        random = np.random.RandomState()
        random.set_state(first_state)
        draws = random.rand(FLATLAND_CACHED_DRAWS)
    elif draws is not None and not (isinstance(draws, np.ndarray) and draws.shape == (FLATLAND_CACHED_DRAWS,)):
        draws = None  # a table of another size, which Flatland itself cannot use
    used = whole(cache.get("malfunction_rand_idx") or 0, "the malfunction index") % FLATLAND_CACHED_DRAWS
    return PlainEffect(_process(settings), first_state, draws, used)


def _conditional(options: dict, condition: str | None) -> ConditionalEffect:
    earliest, most = (
        None if options.get(key) is None else whole(options[key], key)
        for key in ("earliest_malfunction", "max_num_malfunctions")
    )
    return ConditionalEffect(_process(options), condition, earliest, most)


def _condition(options: dict) -> str | None:
    module, name = options.get("condition_pkg"), options.get("condition_cls")
    if (module, name) == (_MODULE, "on_map_state_condition"):
        return "on_map"
    if module is None and name is None:
        return None
    raise _foreign("malfunction condition", module + "." + name)  # type: ignore[operator]


def _foreign(what: str, name: str) -> FlatgymError:
    shown = ("" + name)[:120]
    return FlatgymError(f"its {what} {shown!r} is code, which a file may not name; pass your own RailEnv instead")
