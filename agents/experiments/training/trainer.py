"""The training loop, the same for every learner."""

import contextlib
import dataclasses
import importlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import torch
from tqdm import tqdm

from flatgym.agents.experiments.training.config import DEFAULT_MINUTES, Training, read_options
from flatgym.agents.experiments.training.logger import Logger
from flatgym.agents.experiments.training.progress import Curriculum, Progress
from flatgym.agents.experiments.training.run_folder import RunFolder
from flatgym.agents.experiments.training.validation import Validation
from flatgym.agents.learners.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from flatgym.agents.learners.learner import Learner
from flatgym.agents.learners.networks import arrays_of
from flatgym.agents.learners.policy import PolicyConfig, build_policy
from flatgym.core.errors import FlatgymError, pick, require
from flatgym.rewards.terms import REWARDS, Reward
from flatgym.scenarios.sources import open_source

LEARNERS = {"dqn": ("dqn", "DqnLearner"), "gnn": ("gnn", "GnnLearner"), "ppo": ("ppo", "PpoLearner")}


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
        module, name = LEARNERS[config.agent]
        make = getattr(importlib.import_module(f"flatgym.agents.learners.{module}"), name)
        self.learner: Learner = make(environment, config, self.progress.steps)
        if saved:
            try:
                self.learner.restore(saved)
            except FlatgymError as error:
                raise FlatgymError(f"{folder.last}: {error}") from None
        self.policy_config = PolicyConfig(
            mask=config.mask,
            observation=config.observation_name,
            observation_options=environment["observation_options"],
            bounds=environment["scenario"].bounds,
            hidden=config.network.hidden,
            partitioned=config.network.partitioned,
            gnn=dataclasses.asdict(config.gnn) if config.agent == "gnn" else None,
        )
        self.validation = Validation(config)

    def run(self, quiet: bool = False) -> dict[str, dict[str, float]]:
        """Train to the end of the budget. Returns the baselines' validation figures."""
        progress, baselines = self.progress, self.validation.baselines()
        logger = Logger(self.folder.path, self.config, progress.steps, baselines)
        with contextlib.closing(logger):
            if not progress.curve:
                self._validate(logger)
            shape = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
            pause = 1 if sys.stderr.isatty() else 30  # a log file keeps every redrawing
            bar = tqdm(
                total=1.0, initial=progress.leg_share, bar_format=shape, mininterval=pause, miniters=0, disable=quiet
            )
            with bar, _deferred_interrupt() as interrupted:
                saved_at = -self.config.checkpoint_seconds
                while progress.leg_share < 1 and not interrupted.is_set():
                    self._advance(logger)
                    if progress.seconds - saved_at >= self.config.checkpoint_seconds:
                        saved_at = progress.seconds
                        self._save_last()
                    latest = progress.curve[-1]
                    status = f"score {latest['score']:.3f} (cpr {baselines['cpr']['score']:.3f})"
                    status += f", {latest['arrived']:.0%} arrived, {progress.steps:,} decisions"
                    bar.set_postfix_str(status, refresh=False)
                    bar.update(progress.leg_share - bar.n)
                self._save_last()
        if progress.leg_share < 1:
            raise KeyboardInterrupt(f"saved; go on with --resume {self.folder.path}")
        return baselines

    def _environment(self) -> dict[str, Any]:
        config, source = self.config, open_source(self.config.scenario)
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
        speed = {"decisions_per_second": (learner.steps - progress.steps) / spent}
        logger.log(
            "time", speed | {f"{part}_share": own / spent for part, own in learner.seconds.items()}, learner.steps
        )
        for steps, episode in learner.finished:
            logger.log("episode", episode, steps)
        learner.finished.clear()
        progress.move_to(learner.steps, progress.seconds + time.perf_counter() - began)

        if (due := int(progress.leg_share * self.config.validations)) > progress.leg_validations:
            progress.leg_validations, began = due, time.perf_counter()
            self._validate(logger)
            progress.seconds += time.perf_counter() - began

    def _validate(self, logger: Logger) -> None:
        progress, weights = self.progress, arrays_of(self.learner.network)
        try:
            policy = build_policy(self.policy_config, weights)
        except FlatgymError as error:
            raise FlatgymError(f"the network has diverged ({error}); lower the learning rate") from None
        metrics = self.validation.metrics(policy)
        logger.log_validation(metrics, self.validation.picture(policy), progress.steps)
        progress.curve.append({"steps": progress.steps, "seconds": progress.seconds, **metrics})
        self.folder.write_curve(progress.curve)
        merit = metrics["score"] + self.config.arrival_weight * metrics["arrived"]
        if progress.best is None or merit > progress.best:
            progress.best = merit
            header = {"policy": self.policy_config._asdict(), "steps": progress.steps, "validation": metrics}
            write_checkpoint(self.folder.best, header, network=weights)
        self._save_last()  # or a resumed run would not know of this best

    def _save_last(self) -> None:
        header = {"policy": self.policy_config._asdict(), "progress": dataclasses.asdict(self.progress)}
        write_checkpoint(self.folder.last, header, **self.learner.state())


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


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """A first Ctrl-C only sets the event, so that no update is cut in half. A second one interrupts."""
    interrupted = threading.Event()

    def note(*_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is signal.default_int_handler]
    numbers = numbers if threading.current_thread() is threading.main_thread() else []
    for number in numbers:
        signal.signal(number, note)
    try:
        yield interrupted
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
