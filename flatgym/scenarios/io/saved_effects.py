"""Malfunction settings out of a save. A save names its effects generators; only Flatland's own are known."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError
from flatgym.core.jit import UNREACHABLE
from flatgym.scenarios.config import MAX_STEPS
from flatgym.scenarios.io.saved_values import items, number, random_state, whole
from flatgym.scenarios.io.unpacking import from_numpy, kind_of
from flatgym.scenarios.malfunctions import (
    ALWAYS,
    AT_STOPS,
    FLATLAND_CACHED_DRAWS,
    ON_MAP,
    Condition,
    MalfunctionEffect,
    Malfunctions,
)

_MODULE = "flatland.envs.malfunction_effects_generators"
_GROUP = "flatland.core.effects_generator.MultiEffectsGeneratorWrapped"
_IDLE = (
    "flatland.core.effects_generator.EffectsGenerator",
    "flatland.envs.record_steps_effects_generator.RecordStepsEffectsGenerator",
)
_SETTINGS = ("malfunction_rate", "min_duration", "max_duration")
_MOST_EFFECTS = 16


class SavedEffect(NamedTuple):
    effect: MalfunctionEffect
    first_state: tuple | None = None  # the random state at its first trial, if it has made one


def read_effects(save: dict) -> list[SavedEffect]:
    if save.get("effects_generator") is None:
        return [] if save.get("malfunction") is None else [_plain(save["malfunction"], save)]
    effects = []
    for name, options in _flatten(save["effects_generator"]):
        if name == f"{_MODULE}.MalfunctionEffectsGenerator":
            # With no settings it never strikes, and yet draws its table.
            effects.append(_plain(options.get("param_malfunction_gen") or Malfunctions(), options))
        elif name == f"{_MODULE}.ConditionalMalfunctionEffectsGenerator":
            effects.append(_conditional(options, _condition(options)))
        elif name == f"{_MODULE}.IntermediateStopMalfunctionEffectsGenerator":
            effects.append(_conditional(options, AT_STOPS))
        elif name not in _IDLE:
            raise _foreign("effects generator", name)
    return effects


def flatland_ignores_malfunctions(save: dict, is_flatland_2: bool) -> bool:
    """flatland-rl takes an older save's settings only as a float and two ints. Many official saves hold text there.

    The exception is a save of Flatland 2, in which any numbers were meant as settings.
    """
    settings = save.get("malfunction")
    if save.get("effects_generator") is not None or not kind_of(settings).startswith("Malfunction"):
        return False
    rate, *durations = items(settings, "malfunction", 3)
    if is_flatland_2:
        return not all(isinstance(from_numpy(value), int | float) for value in (rate, *durations))
    return not (isinstance(from_numpy(rate), float) and all(isinstance(value, int) for value in durations))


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
    rate = float(max(number(rate, "the malfunction rate", -np.inf), 0))
    if rate == 0:  # Flatland never looks at the durations
        return Malfunctions()
    shortest = whole(shortest, "the shortest malfunction", 0, MAX_STEPS)
    longest = whole(longest, "the longest malfunction", shortest, MAX_STEPS)
    return Malfunctions(rate, shortest, longest)


def _plain(settings: Any, cache: dict) -> SavedEffect:
    first_state = random_state(cache.get("malfunction_cached_random_state"))
    draws = from_numpy(cache.get("malfunction_cached_rand"))
    if first_state is not None:
        random = np.random.RandomState()
        random.set_state(first_state)
        draws = random.rand(FLATLAND_CACHED_DRAWS)
    elif draws is not None and not (isinstance(draws, np.ndarray) and draws.shape == (FLATLAND_CACHED_DRAWS,)):
        draws = None  # a table of another size, which Flatland itself cannot use
    used = whole(cache.get("malfunction_rand_idx") or 0, "the malfunction index") % FLATLAND_CACHED_DRAWS
    return SavedEffect(MalfunctionEffect(_process(settings), draws=draws, used=used), first_state)


def _conditional(options: dict, conditions: tuple[Condition, ...]) -> SavedEffect:
    earliest, most = (
        default if options.get(key) is None else min(max(whole(options[key], key, -np.inf), 0), UNREACHABLE)
        for key, default in (("earliest_malfunction", 0), ("max_num_malfunctions", UNREACHABLE))
    )
    return SavedEffect(MalfunctionEffect(_process(options), conditions, earliest, most))


def _condition(options: dict) -> tuple[Condition, ...]:
    module, name = options.get("condition_pkg"), options.get("condition_cls")
    if (module, name) == (_MODULE, "on_map_state_condition"):
        return ON_MAP
    if (module, name) == (_MODULE, "IntermediateStopMalfunctionEffectsGenerator._condition"):
        return AT_STOPS
    if module is None and name is None:
        return ALWAYS
    raise _foreign("malfunction condition", module + "." + name)  # type: ignore[operator]


def _foreign(what: str, name: str) -> FlatgymError:
    shown = ("" + name)[:120]
    return FlatgymError(f"its {what} {shown!r} is code, which a file may not name; pass your own RailEnv instead")
