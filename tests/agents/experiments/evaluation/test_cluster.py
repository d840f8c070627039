import os
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from flatgym.agents.experiments.cluster import Failure, pack_folder, spread, unpack_folder
from support.evaluating import OWN_POLICIES, evaluate, launch, metrics
from support.ray_nodes import ray_cluster  # noqa: F401

FOUR = ["--tests", "0-1", "--levels", "0-1"]


def test_results_and_errors_come_back_with_their_jobs():
    results = dict(spread(int, ["1", "x", "3"], workers=2))
    assert (results["1"], results["3"]) == (1, 3)
    assert results["x"].message.startswith("ValueError: invalid literal")


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_workers_have_one_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    ((_, threads),) = spread(
        lambda _: len(list(Path("/proc/self/task").iterdir())) - threading.active_count(), [0], workers=1
    )
    assert threads == 0  # beside Python's own
    assert os.environ["OPENBLAS_NUM_THREADS"] == "2"


def test_a_death_is_retried_and_costs_no_other_job(tmp_path):
    log = tmp_path / "attempts"
    fatal = f"import os; open({str(log)!r}, 'a', 1).write('attempt\\n'); os._exit(1)"
    results = dict(spread(exec, ["1", fatal, "2", "3"], workers=2))
    assert isinstance(results.pop(fatal), Failure)
    assert results == {"1": None, "2": None, "3": None}
    assert log.read_text().count("attempt") == 3


def test_closing_stops_the_workers():
    finishing = spread(eval, ["__import__('os').getpid()"] * 2, workers=1)
    _, worker = next(finishing)
    finishing.close()
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("ending", ["os.killpg(0, 2)", "os.kill(parent, 9)"], ids=["ctrl_c", "parent_killed"])
def test_no_worker_outlives_its_parent_or_prints_a_traceback(ending):
    script = f"""
import os, time
from flatgym.agents.experiments.cluster import spread
parent = os.getpid()
try:
    list(spread(lambda _: ({ending}, time.sleep(300)), [0], workers=1))
except KeyboardInterrupt:
    pass
"""
    # The pipes close only once the worker has gone too.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60, start_new_session=True)
    assert b"Traceback" not in done.stderr


def test_a_folder_travels_as_bytes(tmp_path):
    (tmp_path / "run/logs").mkdir(parents=True)
    for name in ("best.safetensors", "logs/events"):
        (tmp_path / "run" / name).write_text(name)
    packed = pack_folder(tmp_path / "run")
    unpack_folder(packed, tmp_path / "copy")
    assert (tmp_path / "copy/logs/events").read_text() == "logs/events"
    assert pack_folder(tmp_path / "copy") == packed


def test_ray_gives_the_local_figures_though_a_worker_is_killed(ray_cluster, tmp_path):  # noqa: F811
    disk = tmp_path / "disk"  # it vanishes with the worker, so the next one must use the copy that was sent
    disk.mkdir()
    shutil.copy(OWN_POLICIES, disk)
    dying = f"own_policies:Dying,disk={disk}"
    arguments = [dying, "random", *FOUR, "--ray", ray_cluster.address, "--out", tmp_path / "ray"]
    done = launch(*arguments, cwd=disk, env=ray_cluster.environment)
    assert done.returncode == 0, done.stderr
    assert not disk.exists()

    assert evaluate("cpr", "random", *FOUR, "--out", tmp_path / "local") == 0
    assert metrics(tmp_path / "ray", dying) == metrics(tmp_path / "local", "cpr")
    assert metrics(tmp_path / "ray", "random") == metrics(tmp_path / "local", "random")


def test_a_cluster_that_is_not_there_gives_one_line(ray_cluster):  # noqa: F811
    with socket.socket() as silent:  # ours, and not listening
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        done = launch("idle", "--scenario", "flatland3/0/0", "--ray", address, env=ray_cluster.environment)
    assert done.returncode == 2
    assert done.stderr.startswith(f"error: --ray {address}: cannot join") and done.stderr.count("\n") == 1
