"""The planners' policy time beside the flatland-baselines heuristic's, and their time and memory on Test_14."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

from flatgym.agents.experiments.evaluation.foreign import ForeignPolicy
from flatgym.agents.experiments.evaluation.policy_specs import read_policy_spec
from flatgym.agents.policy import Outcome, Policy, play
from flatgym.engines.engine import FlatlandEngine, new_engine
from flatgym.engines.world import World
from flatgym.scenarios.instance import Instance
from flatgym.scenarios.sources import open_source

POLICIES = ("cpr", "slots", "pp", "lns")
SMALL, LARGE = "flatland3/8/0", "flatland3/14/0"
SECONDS_LIMITS, MEMORY_LIMIT_GB = {"pp": 5, "lns": 60}, 2


def episode(name: str, instance: Instance) -> tuple[Outcome, World]:
    policy = read_policy_spec(name).load()()
    if isinstance(policy, Policy):
        engine = new_engine(instance)
        return play(policy, engine), engine.world
    flatland = FlatlandEngine(instance)
    return play(ForeignPolicy(policy, flatland.rail_env), flatland), flatland.world


def large_episode(name: str) -> tuple[Outcome, float]:
    """The outcome, and this process's peak memory in GB."""
    result, _ = episode(name, open_source(LARGE).draw(None))
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    instance, missed = open_source(SMALL).draw(None), []
    peer = episode("baseline", instance)[0].policy_seconds
    print(f"| Policy | {SMALL} | Faster than `baseline` | {LARGE} | Peak memory there |\n" + "|---" * 5 + "|")
    print(f"| `baseline` | {peer:.1f} s | | | |")
    for name in POLICIES:
        small = episode(name, instance)[0].policy_seconds
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            large, peak = process.submit(large_episode, name).result()
        print(f"| `{name}` | {small:.2f} s | {peer / small:.0f}x | {large.policy_seconds:.1f} s | {peak:.2f} GB |")
        if name in SECONDS_LIMITS and (large.policy_seconds >= SECONDS_LIMITS[name] or peak >= MEMORY_LIMIT_GB):
            missed.append(f"{name} needed {SECONDS_LIMITS[name]} s or {MEMORY_LIMIT_GB} GB, or more")
    if missed:
        sys.exit("; ".join(missed))


if __name__ == "__main__":
    main()
