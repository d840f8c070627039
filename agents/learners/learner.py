"""What the training loop needs of a learner."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch

from flatgym.agents.learners.checkpoint import Checkpoint
from flatgym.agents.learners.networks import arrays_of, load_arrays
from flatgym.agents.learners.settings import Learning
from flatgym.agents.learners.teacher import Teacher
from flatgym.agents.learners.trajectories import TrainTrajectories
from flatgym.agents.policy import outcome
from flatgym.engines.world import DONE
from flatgym.episode.batch import EpisodeBatch
from flatgym.episode.episode import Episode


class Learner(ABC):
    network: torch.nn.Module  # what a checkpoint's policy is made of
    learned: torch.nn.Module  # all that a resumed run needs, the network included
    optimizer: torch.optim.Optimizer
    batch: EpisodeBatch
    trajectories: TrainTrajectories

    def __init__(self, settings: Learning, steps: int) -> None:
        """`steps` is the decisions made so far. It enters the seed, so that a resumed run meets new episodes."""
        self.settings, self.steps = settings, steps
        self.random = np.random.default_rng([settings.seed, steps])
        torch.manual_seed(int(self.random.integers(2**63)))
        self.teacher = Teacher(settings.warm_start)
        # Each episode's last step and figures, until the training loop takes them away.
        self.finished: list[tuple[int, dict[str, float]]] = []
        self.seconds: dict[str, float] = defaultdict(float)

    @abstractmethod
    def advance(self, progress: float) -> dict[str, float]:
        """Play and learn for a moment, and return figures to log. `progress` runs from 0 to 1 over the budget."""

    def state(self) -> dict[str, dict[str, np.ndarray]]:
        """The parts of a checkpoint from which `restore` goes on. Remembered decisions are not among them."""
        moments = {
            f"{index}.{name}": tensor.cpu().numpy()
            for index, own in self.optimizer.state_dict()["state"].items()
            for name, tensor in own.items()
        }
        return {"network": arrays_of(self.network), "learned": arrays_of(self.learned), "optimizer": moments}

    def restore(self, saved: Checkpoint) -> None:
        load_arrays(self.learned, saved.part("learned"))
        moments: dict[int, dict[str, torch.Tensor]] = defaultdict(dict)
        for key, array in saved.part("optimizer").items():
            index, name = key.split(".")
            moments[int(index)][name] = torch.tensor(array)
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": moments})

    @property
    def is_taught(self) -> bool:
        return self.settings.warm_start != "none" and self.steps < self.settings.warm_steps

    @contextlib.contextmanager
    def timing(self, part: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[part] += time.perf_counter() - began

    def finish(self, index: int, episode: Episode) -> None:
        """Close the transitions of an episode that is over, and note how it went."""
        earned, result = episode.reward_state.accounts["earned"], outcome(episode.world)
        self.trajectories.close(index, np.arange(len(earned)), earned)
        metrics = {name: getattr(result, name) for name in ("score", "arrived", "on_time", "deadlocked")}
        self.finished.append((self.steps, {"return": float(earned.mean()), **metrics}))

    def close_arrived(self) -> None:
        """An arrived train's last transition need not wait for the end of its episode."""
        for index, episode in self.batch.episodes.items():
            arrived = np.flatnonzero(episode.world.trains["state"] == DONE)
            self.trajectories.close(index, arrived, episode.reward_state.accounts["earned"])
