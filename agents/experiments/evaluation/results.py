"""An evaluation's episodes, and their means and paired differences with 95% intervals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from flatgym.agents.policy import Outcome

METRICS = Outcome._fields
HEADINGS = dict(zip(METRICS, ("score", "arrived", "on time", "deadlocked", "policy time"), strict=True))


class EpisodeResult(NamedTuple):
    """A row of results.csv. A failed episode has an `error`, and its figures are 0."""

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
    """One policy's figures."""

    policy: str
    episodes: int
    failed: int
    means: dict[str, Estimate]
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
            differences={name: Estimate.of(gap) for name, gap in gaps.items() if policy != self.reference},
            record=(signs.count(1), signs.count(0), signs.count(-1)),
            remarks=dict(Counter(episode.remark for episode in own if episode.remark).most_common()),
        )
