"""Starts runs: one here, or one for each seed on this machine's cores or a Ray cluster."""

import contextlib
import dataclasses
import functools
import shlex
import sys
import tempfile
from pathlib import Path

from flatgym.agents.cluster import Failure, pack_folder, spread, unpack_folder
from flatgym.agents.learners.checkpoint import read_checkpoint
from flatgym.agents.training.config import BUDGET, Training
from flatgym.agents.training.run_folder import RunFolder
from flatgym.agents.training.trainer import Trainer
from flatgym.errors import FlatgymError
from flatgym.scenarios.spans import parse_span


def launch(config: Training, out: Path, resume: bool) -> None:
    folder = RunFolder(out)
    baselines = _train(config, folder, resume, quiet=False)
    for name, figures in {str(out): read_checkpoint(folder.best).header["validation"], **baselines}.items():
        print(f"{name}: validation score {figures['score']:.3f}, {figures['arrived']:.1%} arrived")
    _say_what_next(out)


def launch_seeds(config: Training, out: Path, seeds: str, ray: str | None) -> None:
    configs = [dataclasses.replace(config, seed=seed) for seed in parse_span(seeds, "--seeds")]
    RunFolder(out).require_new()
    files = {name: Path(name).read_bytes() for name in config.scenario if ray and Path(name).is_file()}
    job = functools.partial(_train_elsewhere, files) if ray else functools.partial(_train_here, out)
    failures = []
    with contextlib.closing(spread(job, configs, ray=ray)) as results:
        for own, result in results:
            folder = _seed_folder(out, own)
            if isinstance(result, Failure):
                if result.is_bad_input:
                    raise FlatgymError(result.message)
                print(result.trace, end="", file=sys.stderr)
                failures.append(f"seed {own.seed}: {result.message}")
                continue
            if result:
                unpack_folder(result, folder.path)
            print(f"{folder.path}: validation score {read_checkpoint(folder.best).header['validation']['score']:.3f}")
    if failures:
        raise FlatgymError("; ".join(failures))
    _say_what_next(out)


def _train(config: Training, folder: RunFolder, resume: bool, quiet: bool) -> dict[str, dict[str, float]]:
    if not resume:
        folder.require_new()
    elif not (folder.last.exists() or config.minutes or config.steps):  # it was killed before its first checkpoint
        config = dataclasses.replace(config, **{name: getattr(folder.read_config(), name) for name in BUDGET})
    trainer = Trainer(config, folder)
    if not resume:
        folder.create(config)
    with folder.held():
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


def _train_elsewhere(files: dict[str, bytes], config: Training) -> bytes:
    """On a machine that has none of our files. Returns the run folder, packed."""
    with tempfile.TemporaryDirectory() as scratch:
        copies = {name: Path(scratch, f"{index}{Path(name).suffix}") for index, name in enumerate(files)}
        for name, copy in copies.items():
            copy.write_bytes(files[name])
        folder = RunFolder(Path(scratch, "run"))
        folder.create(config)
        scenario = tuple(str(copies.get(name, name)) for name in config.scenario)
        Trainer(dataclasses.replace(config, scenario=scenario), folder).run(quiet=True)
        return pack_folder(folder.path)


def _say_what_next(out: Path) -> None:
    print(f"See the curves with: tensorboard --logdir {shlex.quote(str(out))}")
