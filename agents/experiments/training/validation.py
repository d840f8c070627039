"""The same few episodes, on maps that training never sees, for the network and for its baselines."""

import numpy as np

from flatgym.agents.baselines.rules import AlwaysGo
from flatgym.agents.experiments.training.config import Training
from flatgym.agents.policy import Outcome, Policy, play
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.rendering import Renderer
from flatgym.scenarios.sources import open_source

METRICS = ("score", "arrived", "on_time", "deadlocked", "standstill")


class Validation:
    def __init__(self, config: Training) -> None:
        self.mask, self.source = config.mask, open_source(config.scenario, validation=True, scoring=config.scoring)
        self.seeds = range(config.validation_episodes)

    def metrics(self, policy: Policy) -> dict[str, float]:
        outcomes = [play(policy, new_engine(self.source.draw(seed))) for seed in self.seeds]
        means = Outcome(*np.mean(outcomes, axis=0).tolist())
        return {name: getattr(means, name) for name in METRICS}

    def baselines(self) -> dict[str, dict[str, float]]:
        """CPR, and the two policies that show how much the run's own mask does."""
        policies = {"cpr": new_policy("cpr"), "random": new_policy("random", mask=self.mask)}
        if self.mask != "cpr":
            policies["always-go"] = AlwaysGo(self.mask)
        return {name: self.metrics(policy) for name, policy in policies.items()}

    def picture(self, policy: Policy) -> np.ndarray:
        """One episode, a third of the way through."""
        engine = new_engine(self.source.draw(len(self.seeds) // 2))
        policy.start(engine.world)
        while not engine.over and engine.world.clock["time"][0] < engine.instance.step_limit // 3:
            engine.step(policy.act())
        return Renderer(engine.instance.network).rgb_array(engine.world, policy.dispatcher.dispatch)  # type: ignore[attr-defined]
