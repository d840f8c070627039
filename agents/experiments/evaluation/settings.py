"""The flags of `evaluate.py`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from tyro.conf import FlagCreatePairsOff, Positional, UseAppendAction, arg

from flatgym.core.errors import FlatgymError, require

DEFAULT_SUITE = "flatland3"
FRESH_EPISODES = 10
MAX_EPISODES = 100_000  # for each policy
MAX_WORKERS = 1024


@dataclass(frozen=True)
class Evaluation:
    """Play policies on the same instances, with the same malfunctions, and compare them.

    Example: evaluate.py runs/first cpr lns,rounds=200 --suite flatland3 --tests 0-4 --levels 0-1 --out runs/report
    """

    policies: Annotated[Positional[tuple[str, ...]], arg(metavar="POLICY ...")] = ()
    """Names such as cpr, lns, dqn-cpr or baseline; run folders; or module:Class for your own. Options follow a comma,
    as in random,mask=slots,seed=1."""

    suite: str | None = None
    """flatland3 (if there is no --scenario), vrsp2019, a folder of Flatland saves, or a metadata.csv."""
    tests: str | None = None
    """Only these tests of the suite, such as 0-4,9."""
    levels: str | None = None
    """Only these levels of each test, such as 0-1."""
    scenario: str | None = None
    """In place of a suite: a Flatland save, a JSON file of its drawing tool, one instance (flatland3/4/7), a test's
    settings (flatland3/4), or drawn timetables (timetables:MAP, or a TOML file)."""
    episodes: int | None = None
    """How many instances to draw for each test or kind of timetable (10 by default), or from a save (1 by default).
    At most 100,000 in all."""
    validation: FlagCreatePairsOff[bool] = False
    """Draw instances on the validation maps, which are neither a suite's nor seen in training. For a save, draw
    malfunctions that no other evaluation has. Tune on these."""
    salt: int = 0
    """Added to every seed, which gives other instances of the same settings. Draws have the seeds 0, 1, 2, ..., so a
    salt below their number repeats some."""
    scoring: Literal["default", "ecml2026"] | None = None
    """The Flatland rewards class that defines the score. Without it, a scenario keeps its own, which is default."""

    trust_code: FlagCreatePairsOff[bool] = False
    """Import the user's own observation or network that a run names. Only for runs whose code you trust."""
    reference: str | None = None
    """The policy that the others are compared with: by default cpr if it plays, or else the first."""
    out: Annotated[Path | None, arg(metavar="DIR")] = None
    """Write results.csv, results.json and report.html here. The same command resumes an interrupted evaluation."""
    replay: Annotated[UseAppendAction[tuple[str, ...]], arg(metavar="TEST/LEVEL")] = ()
    """An episode for the report to replay, such as 4/0; repeat the flag for more. By default one of middling size."""
    gif: Annotated[Path | None, arg(metavar="FILE")] = None
    """Save the first policy's first replayed episode as an animation."""

    engine: Literal["auto", "compiled", "flatland"] = "auto"
    """The simulator. Both give the same results. A RailEnvPolicy always plays on flatland."""
    workers: int | None = None
    """Processes, of one thread each; by default one a core, at most 1,024. 0 plays in this one, for a debugger."""
    ray: Annotated[str | None, arg(metavar="ADDRESS")] = None
    """Play on the Ray cluster at this address instead."""

    def check(self) -> None:
        if self.scenario is not None and (self.suite, self.tests, self.levels) != (None, None, None):
            raise FlatgymError("give either --scenario, or --suite with its --tests and --levels")
        if self.ray is not None and self.workers is not None:
            raise FlatgymError("give either --workers or --ray")
        if self.replay and not (self.out or self.gif):
            raise FlatgymError("--replay needs --out or --gif")
        if twice := [name for name in self.policies if self.policies.count(name) > 1]:
            raise FlatgymError(f"policy {twice[0]!r} is given twice")
        episodes, reference = self.episodes, self.reference
        require(episodes is None or 0 < episodes <= MAX_EPISODES, "--episodes", episodes, f"1 to {MAX_EPISODES:,}")
        require(0 <= self.salt < 2**63, "--salt", self.salt, "from 0 to 2**63")
        require(0 <= (self.workers or 0) <= MAX_WORKERS, "--workers", self.workers, f"0 to {MAX_WORKERS:,}")
        for flag, path in (("--out", self.out), ("--gif", self.gif)):
            require("\0" not in str(path), flag, path, "a path")
        require(reference in (None, *self.policies), "--reference", reference, f"among {', '.join(self.policies)}")
        require(not self.gif or self.gif.suffix.lower() == ".gif", "--gif", str(self.gif), "a file name ending in .gif")

    @property
    def reference_policy(self) -> str:
        return self.reference or ("cpr" if "cpr" in self.policies else self.policies[0])

    @property
    def subject(self) -> str:
        """The instances, in words."""
        details = {"tests": self.tests, "levels": self.levels, "salt": self.salt}
        parts = [self.scenario or self.suite or DEFAULT_SUITE, *(f"{k} {v}" for k, v in details.items() if v)]
        return ", ".join(parts + ["validation"] * self.validation)
