"""`flatgym.as_policy`: a function from one train's observation to its choice, as a policy."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from flatgym.agents.policy import Policy
from flatgym.core.errors import FlatgymError, pick, require
from flatgym.core.jit import NONE
from flatgym.engines.world import World
from flatgym.episode.dispatcher import Dispatcher
from flatgym.episode.observing import load_observation, new_writer, observer_for
from flatgym.masks.registry import MASKS
from flatgym.observations.builder import is_builder
from flatgym.observations.registry import new_observer
from flatgym.scenarios.sources import Bounds, open_source
from flatgym.wrappers.common.inputs import CHOICES, checked_action
from flatgym.wrappers.common.layout import Layout

if TYPE_CHECKING:
    from flatgym.agents.bridge import FlatlandPolicy


def as_policy(
    function: Callable[[Any], Any],
    *,
    observation: Any = "binary_tree",
    observation_options: Mapping[str, Any] | None = None,
    mask: str = "cpr",
    plain_box: bool = False,
    scenario: Any = None,
    reward: Any = None,
    scoring: str | None = None,
    engine: str = "auto",
) -> "FlatlandPolicy":
    """Make a policy of a function from one train's observation to its choice.

    The function is called for each train that has a decision to make, one train at a time, and sees just what
    `flatgym.vector_env` would show with the same settings. It returns 0 for left, 1 for right or 2 for stop. A choice
    that the mask forbids is replaced, as in the environments.

    Args:
        function: Takes a dict with `"observation"` and `"action_mask"`, with no batch axis. Its answer may be an int,
            or an array or tensor that holds one.
        observation: The name of a built-in observation, or your own function of a `flatgym.State` and a train.
        observation_options: That observation's settings.
        mask: Which choices are allowed.
        plain_box: Give the function the observation's array alone.
        scenario: The scenario that the function was trained on. It matters only for `"graph"` and `"global"`, whose
            arrays are padded to a scenario's size. Without it they fit each episode's own map.
        reward: Ignored, like `scoring` and `engine`, so that an environment's settings can be passed as they are.
        scoring: Ignored.
        engine: Ignored.

    Returns:
        A Flatland `RailEnvPolicy` whose observation is the `RailEnv`. `flatgym.evaluate` plays it on the twin.
    """
    from flatgym.agents.bridge import FlatlandPolicy  # Flatland is slow to import

    require(callable(function), "as_policy's first argument", function, "a function")
    pick(MASKS, mask, "mask")
    bounds = None if scenario is None else open_source(scenario).bounds
    return FlatlandPolicy(FunctionPolicy(function, observation, observation_options, mask, plain_box, bounds))


class FunctionPolicy(Policy):
    def __init__(
        self,
        function: Callable[[Any], Any],
        observation: Any,
        options: Mapping[str, Any] | None,
        mask: str,
        plain_box: bool,
        bounds: Bounds | None,
    ) -> None:
        self.function, self.observation, self.options = function, load_observation(observation), options
        self.mask, self.plain_box, self.bounds = mask, plain_box, bounds
        if is_builder(self.observation):
            raise FlatgymError(
                "as_policy takes no ObservationBuilder; give flatgym.evaluate a (RailEnvPolicy, builder)"
            )
        if isinstance(self.observation, str):  # a wrong name or option shows now, and not in every episode
            Layout(new_observer(observation, bounds or Bounds(1, 1, 1), options), plain_box)

    def start(self, world: World) -> None:
        observer = observer_for(self.observation, self.bounds or _bounds_of(world), self.options, lambda: world)
        self.dispatcher = Dispatcher(world, self.mask, together=False)
        self._writer, self._layout = new_writer(observer, self.dispatcher), Layout(observer, self.plain_box)

    def act(self) -> np.ndarray:
        train = self.dispatcher.next_decision()
        while train != NONE:
            train = self.dispatcher.commit(train, self._choice(train))
        return self.dispatcher.dispatch.actions

    def _choice(self, train: int) -> int:
        masks = self.dispatcher.dispatch.statuses["mask"][train : train + 1].astype(np.int8)
        (observation,) = self._layout.each(self._writer.observe_asked(train), masks, [self._writer.view])
        answer = self.function(observation)
        try:
            return checked_action(answer, CHOICES)
        except FlatgymError as error:
            raise FlatgymError(f"{getattr(self.function, '__name__', 'the function')} returned an {error}") from None


def _bounds_of(world: World) -> Bounds:
    return Bounds(int(world.nodes["row"].max()) + 1, int(world.nodes["column"].max()) + 1, len(world.trains))
