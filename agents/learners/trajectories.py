"""Each train's decisions, linked into transitions from one of its decisions to its next."""

from typing import NamedTuple

import numpy as np

from flatgym.core.jit import kernel, record, records

OPEN, END = -1, -2  # in place of a next decision: it is still to come; there is none

DECISION = record(
    train=np.int32,
    time=np.int32,
    mask=(np.int8, 3),
    choice=np.int8,
    explored=np.bool_,  # it was not the best-scored choice
    chance=np.float32,  # with which the choice was drawn
    reward=np.float32,  # until the next
    earned=np.float64,  # by its train before it
    next=np.int64,
)


class Ending(NamedTuple):
    """Some trains of one environment will decide no more."""

    env: int
    after: int  # this many of the rollout's decisions in that environment
    trains: np.ndarray
    earned: np.ndarray  # by each of them in all


class Returns(NamedTuple):
    rewards: np.ndarray
    discounts: np.ndarray  # of the value at `ends`; 0 if the train's episode ended first
    ends: np.ndarray


class TrainTrajectories:
    """A ring of the latest decisions. A train's last one is open until its next one comes, or its episode ends."""

    def __init__(self, capacity: int, envs: int, trains: int) -> None:
        self.decisions = records(DECISION, capacity, next=OPEN)
        self.count = 0
        self._latest = np.full((envs, trains), OPEN)  # by running number, which tells when one is overwritten

    def __len__(self) -> int:
        return min(self.count, len(self.decisions))

    def add(self, decisions: np.ndarray, endings: list[Ending]) -> np.ndarray:
        """Take in a rollout's (envs, length) decisions, and return where they are kept, as one list."""
        places = (self.count + np.arange(decisions.size)) % len(self.decisions)
        by_env: list[list[Ending]] = [[] for _ in decisions]
        for ending in endings:
            by_env[ending.env].append(ending)
        for env, own_endings in enumerate(by_env):
            done = 0
            for ending in own_endings:
                self._append(env, decisions[env, done : ending.after])
                self._close(ending)
                done = ending.after
            self._append(env, decisions[env, done:])
        return places

    def keep_open(self) -> np.ndarray:
        """Forget all but the open decisions, which move to the front. Returns where they were. Not after a wrap."""
        is_open = self._latest != OPEN
        places = self._latest[is_open]
        self.count, self._latest[is_open] = len(places), np.arange(len(places))
        self.decisions[: len(places)] = self.decisions[places]
        return places

    def returns(self, starts: np.ndarray, steps: int, gamma: float) -> Returns:
        """Returns over up to `steps` decisions, cut short before one that explored. `gamma` is for a simulator step."""
        found = Returns(np.zeros(len(starts), np.float32), np.zeros(len(starts), np.float32), starts.copy())
        _follow(self.decisions, steps, gamma, *found)
        return found

    def advantages(self, values: np.ndarray, reward_scale: float, gamma: float, gae_lambda: float) -> np.ndarray:
        """Generalised advantages along each train's own decisions, for a ring that has not wrapped.

        An open decision has none yet, and the train's earlier ones end in its value.
        """
        advantages = np.zeros(len(self), np.float32)
        _estimate_advantages(self.decisions, values, reward_scale, gamma, gae_lambda, advantages)
        return advantages

    def _append(self, env: int, new: np.ndarray) -> None:
        _link(self.decisions, self._latest[env], self.count, np.ascontiguousarray(new))
        self.count += len(new)

    def _close(self, ending: Ending) -> None:
        numbers = self._latest[ending.env, ending.trains]
        kept = (numbers != OPEN) & (numbers >= self.count - len(self.decisions))
        places = numbers[kept] % len(self.decisions)
        self.decisions["reward"][places] = ending.earned[kept] - self.decisions["earned"][places]
        self.decisions["next"][places] = END
        self._latest[ending.env, ending.trains] = OPEN


@kernel
def _link(decisions: np.ndarray, latest: np.ndarray, count: int, new: np.ndarray) -> None:
    for number in range(count, count + len(new)):
        place = number % len(decisions)
        decisions[place] = new[number - count]
        decision = decisions[place]
        decision.next = OPEN
        before, latest[decision.train] = latest[decision.train], number
        if before != OPEN and before > number - len(decisions):
            last = decisions[before % len(decisions)]
            last.reward, last.next = decision.earned - last.earned, place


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
    decisions: np.ndarray, values: np.ndarray, scale: float, gamma: float, gae_lambda: float, advantages: np.ndarray
) -> None:
    for place in range(len(advantages) - 1, -1, -1):
        decision = decisions[place]
        if decision.next != OPEN:
            advantages[place] = scale * decision.reward - values[place]
        if decision.next >= 0:
            discount = gamma ** (decisions[decision.next].time - decision.time)
            advantages[place] += discount * (values[decision.next] + gae_lambda * advantages[decision.next])
