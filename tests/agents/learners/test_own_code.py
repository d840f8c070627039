"""A user's own observation and network, from the command line to a policy."""

import sys

import numpy as np
import pytest

from flatgym import FlatgymError
from flatgym.agents.experiments.evaluation.policy_specs import read_policy_spec
from flatgym.agents.learners.architectures import new_network
from flatgym.agents.learners.checkpoint import LAST
from flatgym.agents.learners.policy import load_policy
from flatgym.agents.learners.settings import Gnn, Network
from flatgym.agents.policy import play
from flatgym.engines.engine import new_engine
from flatgym.episode.episode import EnvConfig
from support.evaluating import evaluate
from support.training import SMALL, last, train

OWN = """
import numpy as np, torch

calls = []

def look(state, train):
    return np.array([[state.time / state.step_limit, state.facts[0]]], np.float32)

class Encoder(torch.nn.Module):
    def __init__(self, space):
        super().__init__()
        self.layer = torch.nn.Linear(int(np.prod(space["observation"].shape)), 8)

    def forward(self, observations):
        calls.append(len(observations["action_mask"]))
        return self.layer(observations["observation"].flatten(1)).tanh()

class Flat(Encoder):
    def forward(self, observations):
        return observations["observation"].flatten()
"""


@pytest.fixture(autouse=True)
def own_module(tmp_path, monkeypatch):
    (tmp_path / "own_ideas.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    yield
    sys.modules.pop("own_ideas", None)


@pytest.mark.parametrize("agent", ["dqn", "ppo"])
def test_the_module_that_learns_is_the_one_that_acts_and_only_if_trusted(agent, tmp_path, capsys):
    own = "--observation", "own_ideas:look", "--network.encoder", "own_ideas:Encoder"
    assert train(*SMALL, *own, "--agent", agent, "--steps", 2000, "--out", "run") == 0
    del sys.modules["own_ideas"]
    with pytest.raises(FlatgymError, match=r"own_ideas:look and own_ideas:Encoder.*--trust-code"):
        load_policy(tmp_path / "run")
    assert train("--resume", "run", "--steps", 100) != 0
    assert "--trust-code" in capsys.readouterr().err
    assert evaluate("run", "--scenario", "flatland3/0/0") == 2
    assert "own_ideas:look" in capsys.readouterr().err
    assert "own_ideas" not in sys.modules
    assert evaluate("run", "--scenario", "flatland3/0/0", "--trust-code") == 0
    assert read_policy_spec("run", trust_code=True).modules == ("own_ideas",) * 2  # so an edit there replays it

    policy = load_policy(tmp_path / "run" / LAST, trust_code=True)
    calls = sys.modules["own_ideas"].calls
    calls.clear()
    play(policy, new_engine(EnvConfig("flatland3/0/0").source.draw(0)))
    assert len(calls) >= 7
    layer = policy.network.__self__.network.encoder.layer
    assert np.array_equal(layer.weight.detach(), last(tmp_path / "run").part("network")["encoder.layer.weight"])


@pytest.mark.parametrize(
    ("name", "message"),
    [("own_ideas:Flat", r"own_ideas:Flat must return a tensor of shape \(2, features\)"), ("own_ideas:look", "raised")],
)
def test_a_wrong_encoder_is_named(name, message):
    with pytest.raises(FlatgymError, match=message):
        new_network(EnvConfig().observer, Network(encoder=name), Gnn())


def test_a_cluster_is_sent_the_users_modules(tmp_path, monkeypatch):
    sent = []

    def spread(job, configs, ray, modules):
        sent.extend(modules)
        yield from ()

    monkeypatch.setattr("flatgym.agents.experiments.training.launch.spread", spread)
    assert train(*SMALL, "--observation", "own_ideas:look", "--ray", "auto", "--out", "run") == 0
    assert sent == [tmp_path / "own_ideas.py"]
