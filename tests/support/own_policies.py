"""Policies as users write them. Tests copy this file into their working directory."""

import os
import signal
from pathlib import Path

from flatgym.agents.baselines.rules import AlwaysGo, Idle


class Forward:
    """Flatland's interface, without its slow import."""

    def __init__(self, action=2):
        self.action = action

    def act_many(self, handles, observations):
        return {handle: self.action for handle in handles if observations[handle].agents[handle].handle == handle}


class Observing:
    def act_many(self, handles, observations):
        raise RuntimeError(f"saw {type(observations[0]).__name__}")


class Raising(AlwaysGo):
    """Fails on instances with this many trains."""

    def __init__(self, trains=7, message="no luck"):
        super().__init__("cpr")
        self.trains, self.message = trains, message

    def start(self, world):
        if len(world.trains) == self.trains:
            raise RuntimeError(self.message)
        super().start(world)


class Noting(Idle):
    def __init__(self, note="", weights=None):
        self.note = Path(weights).read_text() if weights else note


class Counting(AlwaysGo):
    """Adds a mark to the file `played` for each episode, and presses Ctrl-C in the third."""

    def __init__(self):
        super().__init__("cpr")
        with Path("played").open("a") as marks:
            marks.write("x")
        if Path("played").read_text() == "xxx":
            signal.raise_signal(signal.SIGINT)


class Dying(AlwaysGo):
    """Kills its worker in mid-episode, once, and takes the folder `disk` away as it goes."""

    def __init__(self, disk):
        super().__init__("cpr")
        self.disk = Path(disk)

    def act(self):
        if self.dispatcher.world.clock["time"][0] == 20 and self.disk.exists():
            self.disk.rename(self.disk.with_name("gone"))
            os.kill(os.getpid(), signal.SIGKILL)
        return super().act()


class Exiting(Idle):
    def act(self):
        os._exit(1)
