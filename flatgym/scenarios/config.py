"""Settings for Flatland's sparse generator."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

from flatgym.core.checks import is_whole, require_whole
from flatgym.core.errors import require

MAX_SIDE = 512
MAX_TRAINS = 10_000
MAX_STEPS = 100_000
MAX_STOPS = 100  # of one train


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Generator settings. The defaults are those of Flatland 3's smallest test.

    With a `seed`, this is the one instance that flatland-rl builds from that seed. Without, every episode draws new
    trains, a new timetable and new malfunctions on one of `maps` maps, which are generated once and cached on disk.
    """

    width: int = 30
    height: int = 30
    trains: int = 7
    cities: int = 2  # at most: fewer may fit
    rail_pairs_in_city: int = 2
    rails_between_cities: int = 2
    grid_mode: bool = False
    level_free_share: float = 0.0  # of the crossings
    intermediate_stops: int = 0
    speeds: Mapping[float, float] = field(default_factory=lambda: {1.0: 0.25, 0.5: 0.25, 0.33: 0.25, 0.25: 0.25})
    malfunction_interval: float = 540  # mean steps between one train's malfunctions; 0 for none
    malfunction_duration: tuple[int, int] = (20, 50)
    step_limit: int | None = None  # in place of a timetable: all trains may leave at once and are due at the limit
    seed: int | None = None
    maps: int = 48

    def __post_init__(self) -> None:
        ranges = {
            "width": (1, MAX_SIDE),
            "height": (1, MAX_SIDE),
            "trains": (1, MAX_TRAINS),
            "cities": (2, MAX_SIDE**2),
            "rail_pairs_in_city": (1, MAX_SIDE),
            "rails_between_cities": (1, MAX_SIDE),
            "intermediate_stops": (0, MAX_STOPS),
            "maps": (1, 2**31),
            **({} if self.step_limit is None else {"step_limit": (1, MAX_STEPS)}),
            **({} if self.seed is None else {"seed": (0, 2**65)}),
        }
        for name, (low, high) in ranges.items():
            require_whole(name, getattr(self, name), low, high)
        share, interval, duration = self.level_free_share, self.malfunction_interval, self.malfunction_duration
        require(isinstance(share, Real) and 0 <= share <= 1, "level_free_share", share, "from 0 to 1")
        require(isinstance(interval, Real) and interval >= 0, "malfunction_interval", interval, "0 or more")
        require(self.grid_mode in (True, False), "grid_mode", self.grid_mode, "True or False")
        is_pair = isinstance(duration, tuple | list) and len(duration) == 2 and all(map(is_whole, duration))
        ordered = is_pair and 0 <= duration[0] <= duration[1] <= MAX_STEPS
        require(ordered, "malfunction_duration", duration, "the shortest and the longest repair, in steps")
        self._check_speeds()
        self._check_room_for_cities()

    def __hash__(self) -> int:
        return hash((self.width, self.height, self.trains, self.cities, self.seed))  # `speeds` has no hash

    def _check_speeds(self) -> None:
        speeds = self.speeds
        numbers = isinstance(speeds, Mapping) and all(isinstance(n, Real) for pair in speeds.items() for n in pair)
        valid = numbers and all(0.01 <= speed <= 1 and share >= 0 for speed, share in speeds.items())
        valid = valid and math.isclose(sum(speeds.values()), 1, abs_tol=1e-8)
        require(valid, "speeds", speeds, "a map from speeds of 0.01 to 1 to shares that add up to 1")

    def _check_room_for_cities(self) -> None:
        city = 2 * (self.rail_pairs_in_city + 3)
        room = (max(self.width - 2, 0) // city) * (max(self.height - 2, 0) // city)
        smallest = f"large enough for two cities ({2 * city + 2}x{city + 2} or more)"
        require(room >= 2, "the map", f"{self.width}x{self.height}", smallest)
