"""How an episode went."""

from flatgym.engines.world import DONE, World


def statistics(world: World) -> dict[str, float]:
    """`score` is Flatland's normalised reward, whatever the environment pays. The next three are shares of trains."""
    trains, clock = world.trains, world.clock[0]
    arrived = trains["state"] == DONE
    return {
        "score": 1 + float(trains["total_reward"].mean() / clock["limit"]),
        "arrived": float(arrived.mean()),
        "on_time": float((arrived & (trains["arrival"] <= world.services["latest_arrival"])).mean()),
        "deadlocked": float(trains["deadlocked"].mean()),
        "steps": int(clock["time"]),
        "trains": len(trains),
    }
