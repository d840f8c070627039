"""Maps from Flatland's sparse rail generator, cached on disk: one takes far longer to make than to play."""

import contextlib
import functools
import hashlib
import io
import warnings
from typing import NamedTuple

import numpy as np

from flatgym.core.errors import FlatgymError, say_once
from flatgym.core.storage import cache_folder, write_atomically
from flatgym.rail.network import Network
from flatgym.scenarios.config import Scenario

_CACHE_VERSION = 1
_SLOW_CELLS = 100 * 100  # a map this large takes seconds to generate


class MapSettings(NamedTuple):
    width: int
    height: int
    cities: int
    rail_pairs_in_city: int
    rails_between_cities: int
    grid_mode: bool
    level_free_share: float

    @classmethod
    def of(cls, scenario: Scenario) -> "MapSettings":
        return cls(*(kind(getattr(scenario, name)) for name, kind in cls.__annotations__.items()))


class CityMap(NamedTuple):
    network: Network
    stations: list[list[tuple[int, int]]]  # each city's platform cells
    orientations: list[int]  # the heading along each city's tracks
    random_state: tuple  # of Flatland's generator after it made the map


@functools.lru_cache(maxsize=1024)
def city_map(settings: MapSettings, seed: int) -> CityMap:
    name = hashlib.sha256(repr((_CACHE_VERSION, tuple(settings), seed)).encode()).hexdigest()[:24]
    path = cache_folder() / "maps" / f"{name}.npz"
    try:
        return _unpack(dict(np.load(io.BytesIO(path.read_bytes()))))
    except Exception:  # not cached yet, or damaged, which zipfile and numpy report in a dozen ways
        arrays = _generate(settings, seed)
    packed = io.BytesIO()
    np.savez_compressed(packed, **arrays)
    with contextlib.suppress(OSError):  # a read-only cache costs time and nothing else
        write_atomically(path, packed.getvalue())
    return _unpack(arrays)


def _generate(settings: MapSettings, seed: int) -> dict[str, np.ndarray]:
    from flatland.envs.rail_generators import sparse_rail_generator  # slow to import, and a warm cache never needs it
    from flatland.utils import seeding

    size = f"{settings.width}x{settings.height}"
    if settings.width * settings.height >= _SLOW_CELLS:
        say_once(f"generating maps of {size} cells. This is slow, and happens once for each map.")
    random, _ = seeding.np_random(seed)
    generator = sparse_rail_generator(
        max_num_cities=settings.cities,
        grid_mode=settings.grid_mode,
        max_rails_between_cities=settings.rails_between_cities,
        max_rail_pairs_in_city=settings.rail_pairs_in_city,
        p_level_free=settings.level_free_share,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fewer cities than asked for may fit
        try:
            rail, extras = generator(settings.width, settings.height, 0, 0, random)
        except (ValueError, LookupError, AssertionError) as error:
            raise FlatgymError(f"Flatland cannot lay out a {size} map with seed {seed}: {error!r}") from error
    hints = extras["agents_hints"]
    if len(hints["train_stations"]) < 2:
        raise FlatgymError(f"the {size} map is too small for its cities: Flatland places only one")
    _, random_keys, random_position, *_ = random.get_state()
    return {
        "grid": rail.grid,
        "level_free": np.array(sorted(extras["level_free_positions"]), int),
        "stations": np.array([(city, *cell) for city, own in enumerate(hints["train_stations"]) for cell, _ in own]),
        "orientations": np.array(hints["city_orientations"], int),
        "random_keys": random_keys,
        "random_position": np.array(random_position),
    }


def _unpack(arrays: dict[str, np.ndarray]) -> CityMap:
    orientations = arrays["orientations"].tolist()
    stations: list[list[tuple[int, int]]] = [[] for _ in orientations]
    for city, row, column in arrays["stations"].tolist():
        stations[city].append((row, column))
    random_state = ("MT19937", arrays["random_keys"], int(arrays["random_position"]))
    return CityMap(Network(arrays["grid"], arrays["level_free"]), stations, orientations, random_state)
