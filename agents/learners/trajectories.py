"""Each train's decisions, linked into transitions from one of its decisions to its next."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import NONE, kernel, record, records

OPEN, END = -1, -2  # in place of a next decision: it is still to come; there is none

DECISION = record(
    mask=(np.int8, 3),
    choice=np.int8,
    explored=np.bool_,  # it was not the policy's own choice
    time=np.int32,
    earned=np.float64,  # by its train before it
    reward=np.float32,  # until the next
    next=np.int64,
)


class Returns(NamedTuple):
    rewards: np.ndarray
    discounts: np.ndarray  # of the value at `ends`; 0 if the train's episode ended first
    ends: np.ndarray


class TrainTrajectories:
    """A ring of the latest decisions. They come in rounds, one from each episode of a batch."""

    def __init__(self, capacity: int, episodes: int, trains: int) -> None:
        self.decisions = records(DECISION, max(capacity // episodes, 2) * episodes, next=OPEN)
        self.count = 0
        self.episodes = episodes
        self._latest = np.full((episodes, trains), OPEN)  # by running number, which tells when one is overwritten

    def __len__(self) -> int:
        return min(self.count, len(self.decisions))

    def add(self, turns: np.ndarray) -> slice:
        """Note a round of questions, and return where they are kept."""
        _add(self.decisions, self._latest, self.count, turns)
        start, self.count = self.count % len(self.decisions), self.count + self.episodes
        return slice(start, start + self.episodes)

    def close(self, episode: int, trains: np.ndarray, earned: np.ndarray) -> None:
        """These trains will decide no more. `earned` has every train's total."""
        numbers = self._latest[episode, trains]
        kept = (numbers != OPEN) & (numbers >= self.count - len(self.decisions))
        places = numbers[kept] % len(self.decisions)
        self.decisions["reward"][places] = earned[trains[kept]] - self.decisions["earned"][places]
        self.decisions["next"][places] = END
        self._latest[episode, trains] = OPEN

    def returns(self, starts: np.ndarray, steps: int, gamma: float) -> Returns:
        """Returns over up to `steps` decisions, cut short before one that explored. `gamma` is for a simulator step."""
        found = Returns(np.zeros(len(starts), np.float32), np.zeros(len(starts), np.float32), starts.copy())
        _follow(self.decisions, steps, gamma, *found)
        return found

    def advantages(self, values: np.ndarray, gamma: float, gae_lambda: float) -> np.ndarray:
        """Generalised advantages along each train's own decisions, for a ring that has not wrapped. Open ones get 0."""
        advantages = np.zeros(len(self), np.float32)
        _estimate_advantages(self.decisions, values, gamma, gae_lambda, advantages)
        return advantages


@kernel
def _add(decisions: np.ndarray, latest: np.ndarray, count: int, turns: np.ndarray) -> None:
    for episode in range(len(turns)):
        turn, place = turns[episode], (count + episode) % len(decisions)
        before, latest[episode, turn.train] = latest[episode, turn.train], count + episode
        if turn.train == NONE:  # an episode without a single decision
            latest[episode, NONE] = OPEN
        elif before != OPEN and before >= count + len(turns) - len(decisions):
            last = decisions[before % len(decisions)]
            last.reward, last.next = turn.earned - last.earned, place
        new = decisions[place]
        new.time, new.earned, new.next = turn.time, turn.earned, OPEN
        for choice in range(3):
            new.mask[choice] = turn.mask[choice]


@kernel
def _follow(
    decisions: np.ndarray, steps: int, gamma: float, rewards: np.ndarray, discounts: np.ndarray, ends: np.ndarray
) -> None:
    for index in range(len(ends)):
        began, discounts[index] = decisions[ends[index]].time, 1.0
        for step in range(steps):
            decision = decisions[ends[index]]
            if decision.next == OPEN or (step > 0 and decision.explored):
                break
            rewards[index] += discounts[index] * decision.reward
            if decision.next == END:
                discounts[index] = 0.0
                break
            ends[index] = decision.next
            discounts[index] = gamma ** (decisions[decision.next].time - began)


@kernel
def _estimate_advantages(
    decisions: np.ndarray, values: np.ndarray, gamma: float, gae_lambda: float, advantages: np.ndarray
) -> None:
    for place in range(len(advantages) - 1, -1, -1):
        decision = decisions[place]
        if decision.next != OPEN:
            advantages[place] = decision.reward - values[place]
        if decision.next >= 0:
            discount = gamma ** (decisions[decision.next].time - decision.time)
            advantages[place] += discount * (values[decision.next] + gae_lambda * advantages[decision.next])
