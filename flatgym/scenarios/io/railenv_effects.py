"""A RailEnv's effects generators as plain records, and back."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from flatland.core.effects_generator import EffectsGenerator, MultiEffectsGeneratorWrapped
from flatland.envs import malfunction_effects_generators as generators
from flatland.envs import malfunction_generators as malfunction
from flatland.envs.rail_env import RailEnv
from flatland.envs.record_steps_effects_generator import RecordStepsEffectsGenerator

from flatgym.core.jit import UNREACHABLE
from flatgym.scenarios.config import MAX_STEPS
from flatgym.scenarios.instance import Instance
from flatgym.scenarios.malfunctions import (
    ALWAYS,
    AT_STOPS,
    FLATLAND_CACHED_DRAWS,
    ON_MAP,
    Condition,
    MalfunctionEffect,
    Malfunctions,
)

_CONDITIONAL = generators.ConditionalMalfunctionEffectsGenerator
_AT_STOPS = generators.IntermediateStopMalfunctionEffectsGenerator
_GENERATORS = (malfunction.ParamMalfunctionGen, malfunction.NoMalfunctionGen, malfunction.FileMalfunctionGen)
# The conditions that Flatland's factories make are closures, so their code is what tells them apart.
_ANY_OF = generators.make_multi_malfunction_condition([]).__code__
_IN_STOP_CELL = generators.condition_stopped_intermediate_and_range(0, 0).__code__
_IN_CELLS = generators.condition_stopped_cells_and_range(0, 0, []).__code__


class UnrecognisedError(Exception):
    """Names a part of a RailEnv that only Flatland itself can play."""


class ScriptedBreakdowns:
    """A Flatland malfunction generator that deals out an instance's breakdowns."""

    def __init__(self, instance: Instance) -> None:
        self.process, self.breakdowns = instance.malfunctions, instance.breakdowns
        self.trial = instance.time * len(instance.trains)
        trials = (self.breakdowns["time"] - 1) * len(instance.trains) + self.breakdowns["train"] + 1
        # Reversed, as the first of two breakdowns in one step is the one that counts.
        self.durations = dict(zip(trials[::-1].tolist(), self.breakdowns["duration"][::-1].tolist(), strict=True))

    def generate(self, _: Any) -> malfunction.Malfunction | None:
        self.trial += 1
        return malfunction.Malfunction(self.durations[self.trial]) if self.trial in self.durations else None

    def get_process_data(self) -> malfunction.MalfunctionProcessData:
        return malfunction.MalfunctionProcessData(*self.process)


def all_effects(effect: Any) -> Iterator[Any]:
    """An effects generator and all that it groups, in the order in which they act."""
    yield effect
    if type(effect) is MultiEffectsGeneratorWrapped:
        for member in effect.effects_generators:
            yield from all_effects(member)


def generator_of(effect: Any) -> Any:
    """An effect's malfunction generator, or None."""
    return getattr(effect, "malfunction_generator", None) or getattr(effect, "_malfunction_generator", None)


def read_effects(env: RailEnv) -> tuple[list[MalfunctionEffect], ScriptedBreakdowns | None]:
    """The effects that draw malfunctions, and the script that follows them, if there is one."""
    active = [effect for effect in all_effects(env.effects_generator) if not _is_idle(effect)]
    for effect in active:
        if type(effect) not in (generators.MalfunctionEffectsGenerator, _CONDITIONAL, _AT_STOPS):
            raise UnrecognisedError(f"the effects generator {type(effect).__name__}")
    if len({id(generator_of(effect)) for effect in active}) < len(active):
        raise UnrecognisedError("a malfunction generator that is used twice")
    is_scripted = active and type(getattr(active[-1], "malfunction_generator", None)) is ScriptedBreakdowns
    script = generator_of(active.pop()) if is_scripted else None
    return [_read_effect(effect) for effect in active], script


def build_effect(effect: MalfunctionEffect) -> EffectsGenerator:
    built: Any
    if effect.is_unconditional:
        parameters = malfunction.MalfunctionParameters(*effect.process)
        built = generators.MalfunctionEffectsGenerator(malfunction.ParamMalfunctionGen(parameters))
    elif effect.conditions == AT_STOPS and effect.most == UNREACHABLE:
        built = _AT_STOPS(*effect.process, effect.earliest)
    else:
        conditions = [_build_condition(condition) for condition in effect.conditions]
        condition = conditions[0] if len(conditions) == 1 else generators.make_multi_malfunction_condition(conditions)
        built = _CONDITIONAL(*effect.process, effect.earliest, effect.most, condition)
    generator_of(built)._cached_rand, generator_of(built)._rand_idx = effect.draws, effect.used
    return built


def _is_idle(effect: Any) -> bool:
    is_empty = type(effect) is EffectsGenerator and not any(vars(effect).values())
    return is_empty or type(effect) in (MultiEffectsGeneratorWrapped, RecordStepsEffectsGenerator)


def _read_effect(effect: Any) -> MalfunctionEffect:
    generator = generator_of(effect)
    if type(generator) not in _GENERATORS:
        raise UnrecognisedError("a custom malfunction generator")
    rate, shortest, longest = generator.MFP
    process = Malfunctions(rate, int(shortest), int(longest))
    draws, hits = generator._cached_rand, generator._cached_broken
    is_as_made = (
        process[1:] == (shortest, longest)
        and 0 <= shortest <= longest <= MAX_STEPS
        and generator._malfunction_prob == process.chance
        and (draws is None or np.shape(draws) == (FLATLAND_CACHED_DRAWS,))
        and (hits is None or (draws is not None and np.array_equal(hits, draws < process.chance)))
    )
    if not is_as_made:
        raise UnrecognisedError("a malfunction generator with unusual or altered settings")
    found = MalfunctionEffect(process, draws=draws, used=generator._rand_idx)
    if type(effect) is generators.MalfunctionEffectsGenerator:
        return found
    most = effect._max_num_malfunctions
    return found._replace(
        conditions=ALWAYS if effect._condition is None else _read_condition(effect._condition),
        earliest=_step(effect._earliest_condition or 0),
        most=UNREACHABLE if most is None else _step(most - effect._num_malfunctions),
    )


def _read_condition(function: Any) -> tuple[Condition, ...]:
    if function is generators.on_map_state_condition:
        return ON_MAP
    if function is _AT_STOPS._condition:
        return AT_STOPS
    code = getattr(function, "__code__", None)
    if code not in (_ANY_OF, _IN_STOP_CELL, _IN_CELLS):
        raise UnrecognisedError(f"the malfunction condition {getattr(function, '__name__', type(function).__name__)}")
    given = inspect.getclosurevars(function).nonlocals
    listed = given.get("conditions", given.get("cells", []))
    if not isinstance(listed, list | tuple | set | frozenset):
        raise UnrecognisedError(f"a malfunction condition that was given a {type(listed).__name__}")
    if code == _ANY_OF:
        return tuple(condition for member in listed for condition in _read_condition(member))
    steps = _step(given["start_step_incl"]), _step(given["end_step_excl"])
    if code == _IN_STOP_CELL:
        return (Condition("in_stop_cell", *steps),)
    if not all(type(cell) is tuple and len(cell) == 2 and cell == tuple(map(int, cell)) for cell in listed):
        raise UnrecognisedError("a malfunction condition whose cells are not tuples of a row and a column")
    return (Condition("in_cells", *steps, tuple((int(row), int(column)) for row, column in listed)),)


def _build_condition(condition: Condition) -> Any:
    if condition.kind == "in_stop_cell":
        return generators.condition_stopped_intermediate_and_range(condition.start, condition.end)
    if condition.kind == "in_cells":
        return generators.condition_stopped_cells_and_range(condition.start, condition.end, list(condition.cells))
    functions = {"always": None, "on_map": generators.on_map_state_condition, "at_stop": _AT_STOPS._condition}
    return functions[condition.kind]


def _step(value: Any) -> int:
    """The first whole number that is not below the value."""
    return int(np.ceil(min(max(value, 0), UNREACHABLE)))
