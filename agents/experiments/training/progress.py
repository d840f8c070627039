"""How far a run has come, and the curriculum that follows it."""

from dataclasses import dataclass, field

from flatgym.scenarios.instance import Instance
from flatgym.scenarios.sources import MixedSource, Source


@dataclass
class Progress:
    """Saved with the last checkpoint. A leg is one budget: the first, or one given with --resume."""

    steps: int = 0
    seconds: float = 0.0
    schedule: float = 0.0  # from 0 to 1; exploration and the learning rate follow it
    best: float | None = None
    curve: list[dict[str, float]] = field(default_factory=list)  # a row for each validation
    leg_unit: str = "seconds"  # or steps
    leg_start: float = 0.0
    leg_length: float = 1.0
    leg_schedule: float = 0.0  # where the schedule stood at its start
    leg_validations: int = 0

    def begin_leg(self, unit: str, length: float) -> None:
        self.leg_unit, self.leg_start, self.leg_length = unit, getattr(self, unit), length
        self.leg_schedule, self.leg_validations = self.schedule, 0

    @property
    def leg_share(self) -> float:
        return min((getattr(self, self.leg_unit) - self.leg_start) / self.leg_length, 1.0)

    def move_to(self, steps: int, seconds: float) -> None:
        self.steps, self.seconds = steps, seconds
        self.schedule = self.leg_schedule + (1 - self.leg_schedule) * self.leg_share


class Curriculum(Source):
    """Mixes in one source after another. All are in by half-way."""

    def __init__(self, source: Source, progress: Progress) -> None:
        self.stages, self.progress, self.bounds = _stages(source), progress, source.bounds

    def draw(self, seed: int | None) -> Instance:
        opened = 1 + int(2 * self.progress.schedule * (len(self.stages) - 1))
        return MixedSource(self.stages[:opened]).draw(seed)


def _stages(source: Source) -> list[Source]:
    return (
        [stage for part in source.sources for stage in _stages(part)] if isinstance(source, MixedSource) else [source]
    )
