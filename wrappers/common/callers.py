"""Whether Tianshou or TorchRL is driving an environment.

Their PettingZoo adapters allow less than PettingZoo does. Tianshou ends an episode when its first agent ends. TorchRL
needs all agents, and the same keys in their infos, from start to end. Neither tells an environment that it wraps it,
and Tianshou's early end would go unnoticed, so `reset` looks at who called it.
"""

import traceback

TIANSHOU, TORCHRL = "tianshou.env.pettingzoo_env", "torchrl.envs.libs.pettingzoo"


def is_called_by(*modules: str) -> bool:
    return any(frame.f_globals.get("__name__") in modules for frame, _ in traceback.walk_stack(None))
