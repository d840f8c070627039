"""How an episode went."""

import numpy as np
from numpy.typing import ArrayLike

from flatgym.engines.engine import Engine
from flatgym.engines.penalties import LOSS
from flatgym.engines.world import DONE, World

CAUSES: tuple[str, ...] = LOSS.names or ()


def score(total_rewards: ArrayLike, step_limit: int) -> float:
    """Flatland's `rewards.normalize` of each train's total reward. No train loses more than the step limit."""
    return 1 + float(np.maximum(total_rewards, -step_limit).mean() / step_limit)


def statistics(world: World) -> dict[str, float]:
    """`score` is Flatland's normalised reward, whatever the environment pays. The next three are shares of trains."""
    trains, clock = world.trains, world.clock[0]
    arrived = trains["state"] == DONE
    return {
        "score": score(trains["total_reward"], clock["limit"]),
        "arrived": float(arrived.mean()),
        "on_time": float((arrived & (trains["arrival"] <= world.services["latest_arrival"])).mean()),
        "deadlocked": float(trains["deadlocked"].mean()),
        "steps": int(clock["time"]),
        "trains": len(trains),
    }


def loss_by_cause(engine: Engine) -> dict[str, float]:
    """What each of `CAUSES` took from the score. They add up to 1 - score, as a capped train's are scaled down."""
    limit = engine.world.clock["limit"][0]
    scale = 1 / np.maximum(-engine.world.trains["total_reward"], limit)
    return {cause: float((engine.losses[cause] * scale).mean()) for cause in CAUSES}
