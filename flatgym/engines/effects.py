"""Flatland's conditional malfunctions, compiled, with the very random numbers that Flatland would draw.

All effects share one `numpy.random.RandomState`. At its first trial an effect draws a table of a million trials from
it, and after each hit a duration. Both moments depend on what the trains do, so the generator runs here too.
"""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, inline, inner, record, records
from flatgym.engines.world import STOPPED, World, now
from flatgym.rail.network import Network
from flatgym.scenarios.instance import Instance, Train
from flatgym.scenarios.malfunctions import FLATLAND_CACHED_DRAWS, Condition

EFFECT = record(
    chance=np.float64,
    min_duration=np.int64,
    max_duration=np.int64,
    earliest=np.int64,
    most=np.int64,  # malfunctions that it may still cause
    used=np.int64,  # the last trial that it read from its table
    has_table=np.bool_,
    first_condition=np.int64,
    end_condition=np.int64,
)
CONDITION = record(start=np.int64, end=np.int64, on_map=np.bool_, halted=np.bool_)

# The Mersenne Twister, MT19937 (Matsumoto and Nishimura 1998)
_WORDS, _MIDDLE = 624, 397


class Effects(NamedTuple):
    settings: np.ndarray  # (effects,) EFFECT
    hits: np.ndarray  # (effects, draws) each one's table of trials
    conditions: np.ndarray  # (conditions,) CONDITION
    spans: np.ndarray  # (conditions, trains, 2) the slice of `places` in which a train must have halted
    places: np.ndarray  # nodes
    twister: np.ndarray  # (625,) the generator's words, and then the index of the next one


def new_effects(instance: Instance) -> Effects:
    settings = records(EFFECT, len(instance.effects))
    hits = np.zeros((len(settings), FLATLAND_CACHED_DRAWS), np.bool_)
    conditions: list[Condition] = []
    for index, effect in enumerate(instance.effects):
        chance, has_table = effect.process.chance, effect.draws is not None
        if effect.draws is not None:
            hits[index] = effect.draws < chance
        own = len(conditions), len(conditions) + len(effect.conditions)
        settings[index] = chance, *effect.process[1:], effect.earliest, effect.most, effect.used, has_table, *own
        conditions += effect.conditions

    spans, places = np.zeros((len(conditions), len(instance.trains), 2), np.int64), list[int]()
    for index, condition in enumerate(conditions):
        if condition.kind == "in_cells":
            nodes = [node for cell in condition.cells for node in instance.network.nodes_in(cell)]
            spans[index] = len(places), len(places) + len(nodes)
            places += nodes
        elif condition.kind in ("at_stop", "in_stop_cell"):
            for handle, train in enumerate(instance.trains):
                nodes = _own_places(instance.network, train, condition.kind)
                spans[index, handle] = len(places), len(places) + len(nodes)
                places += nodes

    rows = [(rule.start, rule.end, rule.kind != "always", rule.kind not in ("always", "on_map")) for rule in conditions]
    twister = np.zeros(_WORDS + 1, np.int64)
    if instance.random_state is not None:
        twister[:_WORDS], twister[_WORDS] = instance.random_state[1:3]
    return Effects(settings, hits, np.array(rows, CONDITION), spans, np.array(places, np.int32), twister)


def _own_places(network: Network, train: Train, kind: str) -> list[int]:
    platforms = [node for stop in train.stops for node in stop.platforms]
    if kind == "at_stop":
        return [network.node(train.start), *platforms, *train.targets]
    return [node for platform in platforms for node in network.nodes_in(network.place(platform)[0])]


@inner
def apply_effects(effects: Effects, world: World) -> None:
    for index in range(len(effects.settings)):
        effect = effects.settings[index]
        for train in range(len(world.trains) if now(world) >= effect.earliest else 0):
            if effect.most > 0 and _meets_a_condition(effects, world, index, train) and _trial(effects, index):
                # Flatland draws the duration even for a train that is broken already.
                duration = effect.min_duration + _integer(effects.twister, effect.max_duration - effect.min_duration)
                me = world.trains[train]
                if me.repair == 0:
                    me.repair = duration + 1
                    me.breakdowns += 1
                    effect.most -= 1


@inline
def _meets_a_condition(effects: Effects, world: World, effect: int, train: int) -> bool:
    me = world.trains[train]
    for index in range(effects.settings[effect].first_condition, effects.settings[effect].end_condition):
        condition = effects.conditions[index]
        if not condition.start <= now(world) < condition.end or (condition.on_map and me.node == NONE):
            continue
        if not condition.halted:
            return True
        if me.state == STOPPED:
            for place in range(effects.spans[index, train, 0], effects.spans[index, train, 1]):
                if effects.places[place] == me.node:
                    return True
    return False


@inline
def _trial(effects: Effects, index: int) -> bool:
    effect = effects.settings[index]
    if not effect.has_table:
        effect.has_table = True
        for draw in range(FLATLAND_CACHED_DRAWS):  # as `RandomState.rand` makes 53 bits of two words
            high = _word(effects.twister) >> 5
            low = _word(effects.twister) >> 6
            effects.hits[index, draw] = ((high << 26) + low) / 2.0**53 < effect.chance
    effect.used = (effect.used + 1) % FLATLAND_CACHED_DRAWS
    return effects.hits[index, effect.used]


@inline
def _integer(twister: np.ndarray, highest: int) -> int:
    """`RandomState.randint(0, highest + 1)`: masked words until one fits, and none if there is no choice."""
    mask = 0
    while mask < highest:
        mask = 2 * mask + 1
    while mask:
        value = _word(twister) & mask
        if value <= highest:
            return value
    return 0


@inner
def _word(twister: np.ndarray) -> int:
    if twister[_WORDS] == _WORDS:
        twister[_WORDS] = 0
        for index in range(_WORDS):
            joined = (twister[index] & 0x80000000) | (twister[(index + 1) % _WORDS] & 0x7FFFFFFF)
            twister[index] = twister[(index + _MIDDLE) % _WORDS] ^ (joined >> 1) ^ (0x9908B0DF * (joined & 1))
    word = twister[twister[_WORDS]]
    twister[_WORDS] += 1
    word ^= word >> 11
    word ^= (word << 7) & 0x9D2C5680
    word ^= (word << 15) & 0xEFC60000
    return word ^ (word >> 18)
