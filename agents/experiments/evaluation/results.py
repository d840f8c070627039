"""An evaluation's episodes, and their means and paired differences with 95% intervals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from flatgym.engines.metrics import CAUSES

HEADINGS = {
    "score": "score",
    "arrived": "arrived",
    "on_time": "on time",
    "deadlocked": "deadlocked",
    "standstill": "standstill",
    "policy_seconds": "policy time",
}
METRICS = tuple(HEADINGS)


class EpisodeResult(NamedTuple):
    """A row of results.csv. A failed episode has an `error`, its metrics are 0 and its loss is all `other`."""

    policy: str
    instance: str
    test: int
    level: int
    trains: int
    score: float
    arrived: float
    on_time: float
    deadlocked: float
    policy_seconds: float
    note: str
    error: str
    standstill: float = 0.0  # new columns come last, for those who read the file by position
    scoring: str = "default"
    score_alone: float | None = None
    loss_late_at_target: float = 0.0  # the losses add up to 1 - score
    loss_late_at_stops: float = 0.0
    loss_early_departure: float = 0.0
    loss_stops_missed: float = 0.0
    loss_cancelled: float = 0.0
    loss_collisions: float = 0.0
    loss_other: float = 0.0

    @property
    def remark(self) -> str:
        return f"failed: {self.error}" if self.error else self.note


class Estimate(NamedTuple):
    mean: float
    margin: float | None  # half of the 95% interval; None for a single episode

    @classmethod
    def of(cls, values: Sequence[float] | np.ndarray) -> "Estimate":
        """Student's t interval."""
        count, mean = len(values), float(np.mean(values))
        if count == 1:
            return cls(mean, None)
        return cls(mean, float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(count)))

    @property
    def excludes_zero(self) -> bool:
        return self.margin is not None and abs(self.mean) > self.margin


class Summary(NamedTuple):
    """One policy's metrics."""

    policy: str
    episodes: int
    failed: int
    means: dict[str, Estimate]
    losses: dict[str, float]  # the mean loss of score, by cause
    differences: dict[str, Estimate]  # from the reference, instance by instance; empty for the reference itself
    record: tuple[int, int, int]  # the instances on which it scores above, the same as and below the reference
    remarks: dict[str, int]  # each note and error, and its number of episodes


@dataclass(frozen=True)
class Results:
    episodes: list[EpisodeResult]  # every policy has the same instances, in the same order
    reference: str

    @property
    def policies(self) -> list[str]:
        return list(dict.fromkeys(episode.policy for episode in self.episodes))

    @property
    def scoring(self) -> str:
        """The name of the rewards that define the score. One evaluation has one."""
        return next((episode.scoring for episode in self.episodes if episode.scoring), "unknown")

    @property
    def score_alone(self) -> float | None:
        """The mean score if each train ran alone. None if that is unknown for some instance."""
        scores = self.column(self.reference, "score_alone")
        return None if None in scores.tolist() else float(scores.mean())

    def split(self, field: str) -> dict[int, "Results"]:
        """By `test` or by `trains`."""
        parts: dict[int, list[EpisodeResult]] = {}
        for episode in self.episodes:
            parts.setdefault(getattr(episode, field), []).append(episode)
        return {value: Results(parts[value], self.reference) for value in sorted(parts)}

    def summaries(self) -> list[Summary]:
        return [self._summary(policy) for policy in self.policies]

    def column(self, policy: str, field: str) -> np.ndarray:
        return np.array([getattr(episode, field) for episode in self.episodes if episode.policy == policy])

    def _summary(self, policy: str) -> Summary:
        own = [episode for episode in self.episodes if episode.policy == policy]
        gaps = {name: self.column(policy, name) - self.column(self.reference, name) for name in METRICS}
        signs = np.sign(gaps["score"].round(12)).tolist()
        return Summary(
            policy=policy,
            episodes=len(own),
            failed=sum(bool(episode.error) for episode in own),
            means={name: Estimate.of(self.column(policy, name)) for name in METRICS},
            losses={cause: float(self.column(policy, f"loss_{cause}").mean()) for cause in CAUSES},
            differences={name: Estimate.of(gap) for name, gap in gaps.items() if policy != self.reference},
            record=(signs.count(1), signs.count(0), signs.count(-1)),
            remarks=dict(Counter(episode.remark for episode in own if episode.remark).most_common()),
        )
