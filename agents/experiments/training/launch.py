"""Starts runs: one here, or one for each seed on this machine's cores or a Ray cluster."""

import contextlib
import dataclasses
import functools
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from flatgym.agents.experiments.cluster import Failure, local_code, pack_folder, spread, unpack_folder
from flatgym.agents.experiments.interrupts import raising_interrupt
from flatgym.agents.experiments.training.config import BUDGET, Training
from flatgym.agents.experiments.training.parcels import Parcel, anchored, pack
from flatgym.agents.experiments.training.run_folder import RunFolder
from flatgym.agents.experiments.training.trainer import Trainer
from flatgym.agents.learners.checkpoint import read_checkpoint
from flatgym.core.errors import FlatgymError
from flatgym.core.storage import naming_errors


def launch(config: Training, out: Path, resume: bool) -> None:
    folder = RunFolder(out)
    baselines = _train(_anchored(config), folder, resume, quiet=False)
    for name, metrics in {str(out): read_checkpoint(folder.best).header["validation"], **baselines}.items():
        print(f"{name}: validation score {metrics['score']:.3f}, {metrics['arrived']:.1%} arrived")
    _say_what_next(out)


def launch_seeds(config: Training, out: Path, seeds: list[int], ray: str | None) -> None:
    """A run that fails leaves the others to finish."""
    config, parent = _anchored(config), RunFolder(out)
    configs = [dataclasses.replace(config, seed=seed) for seed in seeds]
    parent.require_new()
    Trainer(config, parent)  # a mistake shows here, and not once for each seed
    job = functools.partial(_train_elsewhere, _parcels(config)) if ray else functools.partial(_train_here, out)
    results = spread(job, configs, ray=ray, modules=local_code() if config.users_code else ())
    failures = []
    with parent.held(), _saying_how_to_resume(out, ray), contextlib.closing(results):
        parent.require_new()  # another command may have come first
        for own, result in results:
            folder = _seed_folder(out, own)
            if isinstance(result, Failure):
                print(result.trace, end="", file=sys.stderr)
                failures.append(f"seed {own.seed}: {result.message}")
                continue
            if result:
                with naming_errors(folder.path):
                    unpack_folder(result, folder.path)
            print(f"{folder.path}: validation score {read_checkpoint(folder.best).header['validation']['score']:.3f}")
    if failures:
        raise FlatgymError("; ".join(failures))
    _say_what_next(out)


def _anchored(config: Training) -> Training:
    """With absolute paths, so that the run resumes from any directory."""
    return dataclasses.replace(config, scenario=tuple(map(anchored, config.scenario)))


@contextlib.contextmanager
def _saying_how_to_resume(out: Path, ray: str | None) -> Iterator[None]:
    try:
        with raising_interrupt():
            yield
    except KeyboardInterrupt:
        advice = "unfinished runs are lost" if ray else f"go on with each run by --resume {out / 'seed-N'}"
        raise KeyboardInterrupt(advice) from None


def _train(config: Training, folder: RunFolder, resume: bool, quiet: bool) -> dict[str, dict[str, float]]:
    if resume:
        with folder.held():  # before the checkpoint is read, as another process may still be improving it
            folder.require_resumable()
            if not (folder.last.exists() or config.minutes or config.steps):  # killed before its first checkpoint
                config = dataclasses.replace(config, **{name: getattr(folder.read_config(), name) for name in BUDGET})
            return Trainer(config, folder).run(quiet)
    folder.require_new()
    trainer = Trainer(config, folder)
    with folder.held():
        folder.create(config)
        return trainer.run(quiet)


def _seed_folder(out: Path, config: Training) -> RunFolder:
    return RunFolder(out / f"seed-{config.seed}")


def _train_here(out: Path, config: Training) -> bytes:
    """If its worker has died before, the run goes on from its last checkpoint."""
    folder = _seed_folder(out, config)
    if resume := folder.config.exists():
        config = dataclasses.replace(config, minutes=None, steps=None)
    _train(config, folder, resume, quiet=True)
    return b""


def _parcels(config: Training) -> dict[str, Parcel]:
    return {name: parcel for name in config.scenario if (parcel := pack(name))}


def _train_elsewhere(parcels: dict[str, Parcel], config: Training) -> bytes:
    """On a machine that has none of our files. Returns the run folder, packed."""
    with tempfile.TemporaryDirectory() as scratch:
        copies = {
            name: parcel.unpack(Path(scratch, str(index))) for index, (name, parcel) in enumerate(parcels.items())
        }
        folder = RunFolder(Path(scratch, "run"))
        folder.create(config)
        scenario = tuple(copies.get(name, name) for name in config.scenario)
        Trainer(dataclasses.replace(config, scenario=scenario), folder).run(quiet=True)
        return pack_folder(folder.path)


def _say_what_next(out: Path) -> None:
    print(f"See the curves with: tensorboard --logdir {shlex.quote(str(out))}")
