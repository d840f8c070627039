"""What the learners share: a network, the rollouts that it plays, their memory, and the state that resumes a run."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flatgym.agents.learners.actors import Noise, score_rows
from flatgym.agents.learners.architectures import compiled_copy, new_network
from flatgym.agents.learners.checkpoint import Checkpoint
from flatgym.agents.learners.networks import arrays_of, load_arrays
from flatgym.agents.learners.rollouts import Collector, Rollout
from flatgym.agents.learners.settings import Learning
from flatgym.agents.learners.teacher import Teacher
from flatgym.agents.learners.torch_actors import new_actor
from flatgym.agents.learners.trajectories import TrainTrajectories
from flatgym.episode.episode import EnvConfig
from flatgym.wrappers.common.inputs import require_room


class NetworkInputs(NamedTuple):
    rows: Tensor
    masks: Tensor
    graphs: Any  # each row's snapshot, if the observation has the whole graph


class Learner(ABC):
    """While it learns from one rollout, the next is played on other threads, by the weights from before that update.

    A network or an observation that needs Python plays between the updates instead.
    """

    learned: torch.nn.Module  # all that a resumed run needs, the network included
    optimizer: torch.optim.Optimizer
    rollout_length: int  # decisions in each environment

    def __init__(self, environment: dict[str, Any], settings: Learning, steps: int) -> None:
        """`environment` holds the arguments of `flatgym.vector_env`, and `steps` is the decisions made so far.

        They enter the seed, so that a resumed run meets new episodes.
        """
        self.settings, self.steps = settings, steps
        self.random = np.random.default_rng([settings.seed, steps])
        torch.manual_seed(int(self.random.integers(2**63)))
        self.config = EnvConfig(**environment)
        require_room(settings.envs, self.config, field="envs")
        self.network = self.new_network()  # what a checkpoint's policy is made of
        self.collector = Collector(self.config, settings.envs, settings.env_threads, settings.stop_repeat, self.random)
        self.actor = new_actor(self.network, settings.gnn.period, settings.envs)
        self.teacher = Teacher(settings.warm_start)
        # Each episode's last step and metrics, until the training loop takes them away.
        self.finished: list[tuple[int, dict[str, float]]] = []
        self.seconds: dict[str, float] = defaultdict(float)
        self._next: Rollout | None = None

    def new_network(self) -> torch.nn.Module:
        settings = self.settings
        return new_network(self.config.observer, settings.network, settings.gnn).to(settings.device).eval()

    @abstractmethod
    def noise(self, progress: float) -> Noise:
        """How the choices explore."""

    @abstractmethod
    def learn(self, rollout: Rollout, progress: float) -> dict[str, float]:
        """Returns metrics to log."""

    def advance(self, progress: float) -> dict[str, float]:
        """Play and learn for a moment, and return metrics to log. `progress` runs from 0 to 1 over the budget."""
        noise, length, wait = self.noise(progress), self.rollout_length, None
        compiled = compiled_copy(self.network, self.config.observer)
        if compiled is not None and self.collector.is_compiled and not self.is_taught:
            rollout = self._next or self.collector.start(length, compiled, noise)()
            wait = self.collector.start(length, compiled, noise)
        else:
            rollout = self._next or self._play_in_rounds(noise, compiled and compiled())
        began = time.perf_counter()
        metrics = self.learn(rollout, progress)
        for part, seconds in {**rollout.seconds, "learning": time.perf_counter() - began}.items():
            self.seconds[part] += seconds
        self._next = wait() if wait else None
        self.finished += [(self.steps + before, episode) for before, episode in rollout.episodes]
        self.steps += rollout.decisions.size
        return metrics

    def _play_in_rounds(self, noise: Noise, compiled: Any) -> Rollout:
        batch, is_taught = self.collector.batch, self.is_taught
        self.actor.refresh()

        def score(rollout: Rollout, step: int) -> np.ndarray:
            if compiled:
                scores = score_rows(compiled, batch.rows)
            else:
                writers = [episode.writer for episode in batch.episodes.values()]
                scores = self.actor.scores(writers, batch.rows, batch.turns["mask"])
                rollout.graphs[:, step] = self.actor.graphs
            return np.eye(3)[self.teacher.choices(batch)] if is_taught else scores

        return self.collector.play(self.rollout_length, score, Noise() if is_taught else noise)

    @property
    def is_taught(self) -> bool:
        return self.settings.warm_start != "none" and self.steps < self.settings.warm_steps

    def make_memory(self, capacity: int, row_type: torch.dtype = torch.float) -> None:
        self.trajectories = TrainTrajectories(capacity, self.settings.envs, self.config.source.bounds.trains)
        self.rows = torch.empty((capacity, self.config.observer.size), dtype=row_type)
        self.graphs = np.empty(capacity, object) if self.config.observer.reads_views else None

    def remember(self, rollout: Rollout) -> np.ndarray:
        """Returns the places of the rollout's decisions."""
        places = self.trajectories.add(rollout.decisions, rollout.endings)
        rows = torch.from_numpy(rollout.rows).flatten(0, 1)
        self.rows.index_copy_(0, torch.from_numpy(places), rows.to(self.rows.dtype))
        if self.graphs is not None:
            self.graphs[places] = rollout.graphs.ravel()
        return places

    def recall(self, places: np.ndarray) -> NetworkInputs:
        rows = self.rows.index_select(0, torch.from_numpy(places)).to(self.settings.device, torch.float)
        masks = self.tensor(self.trajectories.decisions["mask"][places] > 0)
        return NetworkInputs(rows, masks, () if self.graphs is None else self.graphs[places])

    @contextlib.contextmanager
    def training(self) -> Iterator[None]:
        """An encoder's dropout and batch norms are on only for the pass that is learned from."""
        modules = [self.learned] if self.settings.network.encoder else []
        for module in modules:
            module.train()
        yield
        for module in modules:
            module.eval()

    def descend(self, loss: Tensor, largest_norm: float) -> None:
        self.optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.optimizer.param_groups[0]["params"], largest_norm, foreach=True)
        self.optimizer.step()

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.settings.device)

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
