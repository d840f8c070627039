"""How saved/ was made: `python save_fixtures.py CHECKOUT`, with a checkout of release 0.1.0 (commit d29054a).

Never make these files again with later code. Their purpose is to be old.
"""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

SAVED = Path(__file__).resolve().with_name("saved")
SMALL = "--scenario flatland3/2/0 --validation-episodes 1 --network.hidden 8 --envs 4 --dqn.learning-starts 500"


def start(checkout, script, flags):
    command = [sys.executable, checkout / script, *flags.split()]
    return subprocess.Popen(command, cwd=SAVED, env=os.environ | {"PYTHONPATH": str(checkout)})


def main(checkout):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job's children would ignore it
    SAVED.mkdir()
    unfinished = start(
        checkout,
        "train.py",
        f"{SMALL} --steps 30000 --validations 2 --warm-start always-go --warm-steps 6000 --out dqn",
    )
    curve = SAVED / "dqn" / "curve.csv"
    while unfinished.poll() is None and not (curve.exists() and curve.read_text().count("\n") > 2):
        time.sleep(0.01)
    unfinished.send_signal(signal.SIGINT)
    assert unfinished.wait() == 130
    finished = f"{SMALL} --validations 1"
    for script, flags in [
        ("train.py", f"{finished} --agent ppo --steps 24000 --ppo.rollout 2000 --ppo.batch-size 100 --out ppo"),
        ("train.py", f"{finished} --agent gnn --steps 5000 --seed 2 --gnn.width 4 --dqn.batch-size 64 --out gnn"),
        (
            "evaluate.py",
            "dqn ppo gnn dqn/last.safetensors ppo/last.safetensors gnn/last.safetensors cpr"
            " --tests 0,2 --levels 0-1 --replay 0/0 --workers 0 --out results",
        ),
    ]:
        assert start(checkout, script, flags).wait() == 0
    for lock in list(SAVED.rglob(".lock")):
        lock.unlink()
    for events in list(SAVED.rglob("events.out.tfevents.*")):  # the rest of the name is the host's
        events.rename(events.with_name(".".join([*events.name.split(".")[:4], "saved"])))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
