"""Two Ray nodes that bind to and speak to loopback alone. Import the fixture `ray_cluster` into a test module."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

from flatgym.core.storage import cache_folder
from support import CHECKOUT

_NODES = """
import sys
from ray.cluster_utils import Cluster

cluster = Cluster()
node = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "dashboard_agent_listen_port": 0}
cluster.add_node(include_dashboard=False, no_monitor=True, **node)
cluster.add_node(**node)
print("address", cluster.address, flush=True)
sys.stdin.read()  # until the test ends, however it ends
cluster.shutdown()
"""


class RayCluster(NamedTuple):
    address: str
    environment: dict[str, str]  # start the command under test with this; Ray reads it on import


def loopback_environment(home):
    """Variables for any process that imports Ray. `home` needs a short path, as Ray's sockets go there."""
    # Without this file Ray asks three clouds' metadata services where it runs, even with usage reports off.
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    return {name: value for name, value in os.environ.items() if not name.startswith("RAY_")} | {
        "HOME": str(home),
        "RAY_TMPDIR": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "off",  # Ray would still report that reports are off; this is no address
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system: do not swap 127.0.0.1 for the outward address
        "RAY_AUTH_MODE": "token",  # Ray makes a throwaway one in this home
        "FLATGYM_CACHE": str(cache_folder()),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(CHECKOUT), os.environ.get("PYTHONPATH")])),
    }


@pytest.fixture(scope="module")
def ray_cluster():
    if importlib.util.find_spec("ray") is None:
        pytest.skip("needs the ray extra")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        environment = loopback_environment(home)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", _NODES], cwd=home, env=environment, **pipes) as nodes:
            address = next((line.split()[1] for line in nodes.stdout if line.startswith("address ")), None)
            assert address, "the Ray nodes did not start"
            yield RayCluster(address, environment)
            nodes.communicate()
