"""Playing for a learner: a fixed number of decisions in each of its environments."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from flatgym.agents.learners.actors import CompiledNetwork, Noise, best_allowed, draw_choice, score_row
from flatgym.agents.learners.trajectories import DECISION, Ending
from flatgym.agents.policy import outcome
from flatgym.core.errors import FlatgymError
from flatgym.core.jit import NONE, Record, inline, kernel, records
from flatgym.engines.world import DONE
from flatgym.episode.batch import EpisodeBatch
from flatgym.episode.episode import EnvConfig
from flatgym.episode.loop import EpisodeArrays, choose, note_turn
from flatgym.observations.function import FunctionFailedError
from flatgym.observations.registry import ObservationArrays, write_row

MOST_EMPTY_EPISODES = 100


@dataclass
class Rollout:
    rows: np.ndarray  # (envs, length, size) what the deciding trains saw
    decisions: np.ndarray  # (envs, length) DECISION
    dice: np.ndarray  # (envs, length) from 0 to 1, one for each choice
    graphs: np.ndarray  # (envs, length) snapshots, if the observation has the whole graph
    endings: list[Ending] = field(default_factory=list)
    episodes: list[tuple[int, dict[str, float]]] = field(default_factory=list)  # decisions before its end, and metrics
    seconds: dict[str, float] = field(default_factory=dict)


class Collector:
    """Each environment has random numbers of its own, so the threads' timing changes no result."""

    def __init__(
        self, config: EnvConfig, envs: int, threads: int, stop_repeat: int, random: np.random.Generator
    ) -> None:
        self.batch, self._stop_repeat = EpisodeBatch(config, envs), stop_repeat
        self._randoms = random.spawn(envs)
        self._threads = ThreadPoolExecutor(threads, "flatgym-rollout")
        self._restarting = threading.Lock()  # sources and the batch are not made for threads
        for env in range(envs):
            self._begin_episode(env)

    @property
    def is_compiled(self) -> bool:
        return self.batch.config.observer.is_compiled and self.batch.compiled_lists() is not None

    def start(self, length: int, new_network: Callable[[], CompiledNetwork], noise: Noise) -> Callable[[], Rollout]:
        """Play on other threads, outside the GIL. Returns a function that waits for the rollout."""
        rollout = self._new_rollout(length)
        envs = range(len(rollout.rows))
        jobs = [self._threads.submit(self._play_env, rollout, env, new_network(), noise) for env in envs]

        def wait() -> Rollout:
            rollout.seconds["environment"] = sum(job.result() for job in jobs)
            return self._finished(rollout)

        return wait

    def play(self, length: int, score: Callable[[Rollout, int], np.ndarray], noise: Noise) -> Rollout:
        """Play in rounds of one decision from each environment, for scores that come from Python."""
        rollout, batch, scoring = self._new_rollout(length), self.batch, 0.0
        began = time.perf_counter()
        for step in range(length):
            for env in np.flatnonzero(batch.turns["train"] == NONE).tolist():
                self._restart(rollout, env, step)
            rollout.rows[:, step], decisions = batch.rows, rollout.decisions[:, step]
            asked_at = time.perf_counter()
            scores = np.ascontiguousarray(score(rollout, step), np.float32)
            scoring += time.perf_counter() - asked_at
            _decide_round(batch.turns, scores, noise, rollout.dice, rollout.decisions, step)
            batch.step(decisions["choice"])
        rollout.seconds.update(environment=time.perf_counter() - began - scoring, inference=scoring)
        return self._finished(rollout)

    def _new_rollout(self, length: int) -> Rollout:
        envs, size = self.batch.rows.shape
        dice = np.stack([own.random(length) for own in self._randoms])
        rows, graphs = np.empty((envs, length, size), np.float32), np.empty((envs, length), object)
        return Rollout(rows, records(DECISION, (envs, length)), dice, graphs)

    def _play_env(self, rollout: Rollout, env: int, network: CompiledNetwork, noise: Noise) -> float:
        batch, step, scores, began = self.batch, 0, np.zeros(3, np.float32), time.thread_time()
        while step < rollout.rows.shape[1]:
            if batch.turns["train"][env] == NONE:
                with self._restarting:
                    self._restart(rollout, env, step)
            episode = batch.episodes[env]
            asked = batch.rows[env], batch.turns[env : env + 1]
            rest = rollout.dice[env, step:], rollout.rows[env, step:], rollout.decisions[env, step:]
            try:
                step += _play(episode.arrays, episode.writer.arrays, *asked, network, noise, scores, *rest)
            except FunctionFailedError:
                episode.writer.explain_failure()
                raise
        return time.thread_time() - began

    def _restart(self, rollout: Rollout, env: int, step: int) -> None:
        episode = self.batch.episodes[env]
        earned, result = episode.reward_state.accounts["earned"], outcome(episode.world)
        rollout.endings.append(Ending(env, step, np.arange(len(earned)), earned))
        metrics = {name: getattr(result, name) for name in ("score", "arrived", "on_time", "deadlocked", "standstill")}
        rollout.episodes.append((step * len(rollout.rows) + env, {"return": float(earned.mean()), **metrics}))
        self._begin_episode(env)

    def _begin_episode(self, env: int) -> None:
        for _ in range(MOST_EMPTY_EPISODES):
            self.batch.restart([env], [self._randoms[env].integers(2**62)])
            self.batch.episodes[env].dispatch.round["stop_repeat"] = self._stop_repeat
            if self.batch.turns["train"][env] != NONE:
                return
        raise FlatgymError("no train in this scenario ever has a decision to make")

    def _finished(self, rollout: Rollout) -> Rollout:
        """An arrived train's last transition need not wait for the end of its episode."""
        for env, episode in self.batch.episodes.items():
            arrived = np.flatnonzero(episode.world.trains["state"] == DONE)
            earned = episode.reward_state.accounts["earned"][arrived]
            rollout.endings.append(Ending(env, rollout.rows.shape[1], arrived, earned))
        rollout.episodes.sort(key=lambda ended: ended[0])
        return rollout


@kernel
def _play(
    arrays: EpisodeArrays,
    seen: ObservationArrays,
    row: np.ndarray,
    turns: np.ndarray,
    network: CompiledNetwork,
    noise: Noise,
    scores: np.ndarray,
    dice: np.ndarray,
    rows: np.ndarray,
    decisions: np.ndarray,
) -> int:
    """Until the rows are full or the episode is over. Returns the decisions made."""
    for step in range(len(rows)):
        for column in range(len(row)):
            rows[step, column] = row[column]
        score_row(network, row, scores)
        _decide(turns[0], scores, noise, dice[step], decisions[step])
        note_turn(arrays, turns[0], choose(arrays, turns[0].train, decisions[step].choice))
        if turns[0].train == NONE:
            return step + 1
        write_row(seen, turns[0].train, row)
    return len(rows)


@kernel
def _decide_round(
    turns: np.ndarray, scores: np.ndarray, noise: Noise, dice: np.ndarray, decisions: np.ndarray, step: int
) -> None:
    for env in range(len(turns)):
        _decide(turns[env], scores[env], noise, dice[env, step], decisions[env, step])


@inline
def _decide(turn: Record, scores: np.ndarray, noise: Noise, dice: float, decision: Record) -> None:
    decision.train, decision.time, decision.earned = turn.train, turn.time, turn.earned
    for choice in range(3):
        decision.mask[choice] = turn.mask[choice]
    decision.choice, decision.chance = draw_choice(scores, decision.mask, noise, dice)
    decision.explored = decision.choice != best_allowed(scores, decision.mask)
