"""What the tests of planners, rules and masks have in common."""

from flatgym.agents.policy import play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine

TIMETABLED = {"intermediate_stops": 1, "level_free_share": 0.5, "speeds": {1.0: 0.4, 0.8: 0.3, 0.6: 0.3}}


def arrivals(instance, name, engine="compiled", **options):
    """When each train arrives under a policy, or -1."""
    engine = new_engine(instance, engine)
    play(new_policy(name, **options), engine)
    return engine.world.trains["arrival"].tolist()
