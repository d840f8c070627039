"""The command line. It loads the rest only once the flags are read, which keeps --help quick."""

import dataclasses
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flatgym.agents.experiments.command import command_line, parse_flags
from flatgym.agents.experiments.training.config import BUDGET, Training, overlay
from flatgym.agents.learners.settings import require_torch, require_trust
from flatgym.core.errors import FlatgymError, pick, require
from flatgym.core.textfiles import read_toml
from flatgym.scenarios.spans import parse_span

PRESETS = Path(__file__).with_name("presets.toml")
MAX_SEEDS = 1000
_MAY_CHANGE_ON_RESUME = (*BUDGET, "device", "threads", "env_threads", "checkpoint_seconds", "trust_code")


@dataclass(frozen=True)
class Command(Training):
    __doc__ = Training.__doc__

    out: Path | None = None
    """The new run folder; by default one under runs/."""
    resume: Path | None = None
    """Go on with this run: to the end of its budget, or for the --minutes or --steps given."""
    preset: str | None = None
    """demo, a paper's set-up (waelter, kopacz, calbi), or a shipped model's name, such as ppo-valid."""
    config: Path | None = None
    """A TOML file whose keys are these flags' names."""
    seeds: str | None = None
    """One run for each of these seeds, as in 1-5, side by side in the folders seed-1, seed-2, ..."""
    ray: str | None = None
    """The address of a Ray cluster to train on. It needs no shared disk."""
    trust_code: bool = False
    """Import the observation or the encoder that the resumed run or the --config file names."""


def main(arguments: Sequence[str] | None = None) -> None:
    with command_line():
        command = read_command(arguments)
        _require_plain_path("--resume" if command.resume else "--out", command.resume or command.out)
        seeds = _read_seeds(command)
        require_torch("training")
        from flatgym.agents.experiments.training.launch import launch, launch_seeds

        config = Training(**{field.name: getattr(command, field.name) for field in dataclasses.fields(Training)})
        out = command.resume or command.out or Path("runs", f"{config.agent}-{time.strftime('%Y%m%d-%H%M%S')}")
        if command.seeds or command.ray:
            launch_seeds(config, out, seeds, command.ray)
        else:
            launch(config, out, resume=command.resume is not None)


def read_command(arguments: Sequence[str] | None) -> Command:
    """Flags are read twice: to learn which defaults they are laid over, and then over those."""
    flags = parse_flags(Command, arguments)
    defaults = _saved_settings(flags) if flags.resume else _preset_and_file(flags)
    if flags.minutes or flags.steps:
        defaults = dataclasses.replace(defaults, minutes=None, steps=None)
    command = parse_flags(Command, arguments, defaults)
    if command.minutes and command.steps:
        raise FlatgymError("give minutes or steps, not both")
    if flags.resume:
        for name, value in vars(command).items():
            if name not in ("resume", *_MAY_CHANGE_ON_RESUME) and value != getattr(defaults, name):
                raise FlatgymError(
                    f"--resume keeps the run's settings, so it does not go with --{name.replace('_', '-')}"
                )
    try:
        require_trust([name for name in command.users_code if name not in flags.users_code], flags.trust_code)
    except FlatgymError as error:
        raise FlatgymError(f"{flags.resume or flags.config}: {error}") from None
    return command


def _read_seeds(command: Command) -> list[int]:
    seeds = parse_span(command.seeds, "--seeds") if command.seeds else [command.seed]
    require(len(seeds) <= MAX_SEEDS, "--seeds", command.seeds, f"at most {MAX_SEEDS:,} seeds")
    return seeds


def _require_plain_path(flag: str, path: Path | None) -> None:
    """TensorBoard cannot write under any other."""
    text = str(path)
    require("\0" not in text and text.encode(errors="replace").decode() == text, flag, text, "a path in UTF-8")


def _preset_and_file(flags: Command) -> Command:
    table: dict[str, Any] = read_toml(flags.config) if flags.config else {}
    defaults = overlay(Command(), table, flags.config or "")
    if preset := flags.preset or defaults.preset:
        defaults = overlay(Command(), pick(read_toml(PRESETS), preset, "preset"), PRESETS)
        defaults = overlay(defaults, table, flags.config or "")
    if defaults.resume or defaults.config or defaults.trust_code:
        raise FlatgymError(f"{flags.config}: resume and config, like trust_code, can only be given as flags")
    return defaults


def _saved_settings(flags: Command) -> Command:
    """Without their budget: the last checkpoint knows what is left of that."""
    from flatgym.agents.experiments.training.run_folder import RunFolder

    assert flags.resume
    saved = Command(**vars(RunFolder(flags.resume).read_config()))
    return dataclasses.replace(saved, minutes=None, steps=None)
