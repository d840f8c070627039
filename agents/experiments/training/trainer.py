"""The training loop, the same for every learner."""

import contextlib
import dataclasses
import sys
import time
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from flatgym.agents.experiments.interrupts import deferring_interrupt
from flatgym.agents.experiments.options import read_options
from flatgym.agents.experiments.training.config import DEFAULT_MINUTES, Training
from flatgym.agents.experiments.training.logger import Logger
from flatgym.agents.experiments.training.progress import Curriculum, Progress
from flatgym.agents.experiments.training.run_folder import RunFolder
from flatgym.agents.experiments.training.validation import Validation
from flatgym.agents.learners.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from flatgym.agents.learners.dqn import DqnLearner
from flatgym.agents.learners.learner import Learner
from flatgym.agents.learners.networks import arrays_of
from flatgym.agents.learners.policy import PolicyConfig, build_policy
from flatgym.agents.learners.ppo import PpoLearner
from flatgym.core.errors import FlatgymError, pick, require, say_once
from flatgym.rewards.terms import REWARDS, Reward
from flatgym.scenarios.sources import open_source

LEARNERS = {"dqn": DqnLearner, "gnn": DqnLearner, "ppo": PpoLearner}


class Trainer:
    """Building one checks every setting and writes nothing."""

    def __init__(self, config: Training, folder: RunFolder) -> None:
        self.config, self.folder = config, folder
        torch.set_num_threads(config.threads)
        _require_device(config.device)
        saved = read_checkpoint(folder.last) if folder.last.exists() else None
        self.progress = _saved_progress(saved, folder) if saved else Progress()
        if config.steps:
            self.progress.begin_leg("steps", config.steps)
        elif config.minutes or not saved:
            self.progress.begin_leg("seconds", 60 * (config.minutes or DEFAULT_MINUTES))
        elif self.progress.leg_share >= 1:
            raise FlatgymError(f"{folder.path} has used up its budget; give --minutes or --steps to train it further")

        environment = self._environment()
        self.learner: Learner = LEARNERS[config.agent](environment, config, self.progress.steps)
        if saved:
            try:
                self.learner.restore(saved)
            except FlatgymError as error:
                raise FlatgymError(f"{folder.last}: {error}") from None
        observer = self.learner.config.observer
        self.policy_config = PolicyConfig(
            mask=config.mask,
            observation=config.observation_name,
            observation_options=environment["observation_options"],
            bounds=environment["scenario"].bounds,
            hidden=config.network.hidden,
            partitioned=config.network.partitioned,
            gnn=dataclasses.asdict(config.gnn) if config.observation_name == "graph" else None,
            attention=config.network.attention,
            encoder=config.network.encoder,
            observation_shape=None if observer.is_builtin else observer.spaces()["observation"].shape,
            temperature=config.play_temperature,
        )
        self.validation = Validation(config)

    def run(self, quiet: bool = False) -> dict[str, dict[str, float]]:
        """Train to the end of the budget. Returns the baselines' validation figures."""
        baselines, untrained = self.validation.baselines(), _flat_weights(self.learner)
        self.progress.best = self._merit_of_saved_best()
        self._save_last()
        with contextlib.closing(Logger(self.folder.path, self.config, self.progress.steps, baselines)) as logger:
            if self.progress.best is None or not self.progress.curve:
                self._validate(logger)
            self._train(logger, baselines["cpr"]["score"], quiet)
        if self.progress.leg_share < 1:
            raise KeyboardInterrupt(f"saved; go on with --resume {self.folder.path}")
        self._remark_on_budget(has_learned=not np.array_equal(untrained, _flat_weights(self.learner)))
        return baselines

    def _train(self, logger: Logger, cpr_score: float, quiet: bool) -> None:
        progress, shape = self.progress, "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        pause = 1 if sys.stderr.isatty() else 30  # a log file keeps every redrawing
        bar = tqdm(
            total=1.0, initial=progress.leg_share, bar_format=shape, mininterval=pause, miniters=0, disable=quiet
        )
        with bar, deferring_interrupt() as interrupted:
            saved_at = -self.config.checkpoint_seconds
            while progress.leg_share < 1 and not interrupted.is_set():
                self._advance(logger)
                if progress.seconds - saved_at >= self.config.checkpoint_seconds:
                    saved_at = progress.seconds
                    self._save_last()
                latest = progress.curve[-1]
                status = f"score {latest['score']:.3f} (cpr {cpr_score:.3f})"
                status += f", {latest['arrived']:.0%} arrived, {progress.steps:,} decisions"
                bar.set_postfix_str(status, refresh=False)
                bar.update(progress.leg_share - bar.n)
            self._save_last()

    def _remark_on_budget(self, has_learned: bool) -> None:
        config, path = self.config, self.folder.path
        if not has_learned:
            wait = f" Learning starts after {config.dqn.learning_starts:,} decisions (--dqn.learning-starts)."
            say_once(
                f"{path}: the budget was too small to learn anything, and the network was never updated."
                f"{wait * (config.agent != 'ppo')} Give more --steps or --minutes"
            )
        elif config.steps and (made := self.progress.steps - int(self.progress.leg_start)) >= 2 * config.steps:
            say_once(f"{path}: the budget is too small for one round of learning, so it became {made:,} decisions")
        elif read_checkpoint(self.folder.best).header.get("steps") == 0:
            say_once(f"{path}: no validation beat the untrained network, which is still the run's policy")

    def _environment(self) -> dict[str, Any]:
        config, source = self.config, open_source(self.config.scenario, scoring=self.config.scoring)
        weights = read_options("reward_options", config.reward_options)
        for name, weight in weights.items():
            pick(dict.fromkeys(Reward._fields), name, "reward option")
            require(isinstance(weight, int | float), f"reward option {name}", weight, "a number")
        return {
            "scenario": Curriculum(source, self.progress) if config.curriculum else source,
            "observation": config.observation_name,
            "observation_options": read_options("observation_options", config.observation_options),
            "mask": config.mask,
            "reward": pick(REWARDS, config.reward, "reward")._replace(**weights),
        }

    def _advance(self, logger: Logger) -> None:
        learner, progress, began = self.learner, self.progress, time.perf_counter()
        learner.seconds.clear()
        metrics = learner.advance(progress.schedule)
        spent = time.perf_counter() - began
        logger.log("train", metrics, learner.steps)
        shares = {f"{part}_share": own / sum(learner.seconds.values()) for part, own in learner.seconds.items()}
        logger.log("time", {"decisions_per_second": (learner.steps - progress.steps) / spent, **shares}, learner.steps)
        for steps, episode in learner.finished:
            logger.log("episode", episode, steps)
        learner.finished.clear()
        progress.move_to(learner.steps, progress.seconds + time.perf_counter() - began)

        if (due := int(progress.leg_share * self.config.validations)) > progress.leg_validations:
            progress.leg_validations, began = due, time.perf_counter()
            self._validate(logger)
            progress.seconds += time.perf_counter() - began

    def _validate(self, logger: Logger) -> None:
        self._require_finite_weights()
        progress, weights = self.progress, arrays_of(self.learner.network)
        policy = build_policy(self.policy_config, weights)
        metrics = self.validation.metrics(policy)
        logger.log_validation(metrics, self.validation.picture(policy), progress.steps)
        progress.curve.append({"steps": progress.steps, "seconds": progress.seconds, **metrics})
        self.folder.write_curve(progress.curve)
        merit = self._merit(metrics)
        if progress.best is None or merit > progress.best:
            progress.best = merit
            header = {"policy": self.policy_config._asdict(), "steps": progress.steps, "validation": metrics}
            write_checkpoint(self.folder.best, header, network=weights)
        self._save_last()

    def _merit(self, metrics: dict[str, float]) -> float:
        return metrics["score"] + self.config.arrival_weight * metrics["arrived"]

    def _merit_of_saved_best(self) -> float | None:
        """What new weights must beat. `last` may be older than `best`, and the validation episodes may have changed."""
        if not self.folder.best.exists():
            return None
        best = read_checkpoint(self.folder.best)
        try:
            today = self.validation.metrics(build_policy(self.policy_config, best.part("network")))
        except FlatgymError as error:
            raise FlatgymError(f"{self.folder.best}: {error}") from None
        return max(self._merit(today), self._merit(best.header.get("validation", today)))

    def _require_finite_weights(self) -> None:
        if not np.isfinite(_flat_weights(self.learner)).all():
            raise FlatgymError("the network has diverged: its weights are not all finite; lower the learning rate")

    def _save_last(self) -> None:
        self._require_finite_weights()  # or they would replace the last sound ones
        header = {"policy": self.policy_config._asdict(), "progress": dataclasses.asdict(self.progress)}
        write_checkpoint(self.folder.last, header, **self.learner.state())


def _flat_weights(learner: Learner) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays_of(learner.network).values()])


def _saved_progress(saved: Checkpoint, folder: RunFolder) -> Progress:
    try:
        return Progress(**saved.header["progress"])
    except (KeyError, TypeError):
        raise FlatgymError(f"{folder.last}: it holds a policy, but not the state of a run") from None


def _require_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise FlatgymError(f"device {device!r} is not available ({reason}); choose from cpu, cuda, mps") from None
