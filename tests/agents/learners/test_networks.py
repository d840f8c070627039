import numpy as np
import pytest
import torch

from flatgym.agents.learners.compiled_mlp import score_rows
from flatgym.agents.learners.graph_network import GraphNetwork, Snapshot
from flatgym.agents.learners.graph_policy import GraphActor
from flatgym.agents.learners.networks import compiled_mlp_of, dense_for
from flatgym.agents.learners.settings import Gnn, Network
from flatgym.episode.batch import EpisodeBatch
from flatgym.episode.episode import EnvConfig
from flatgym.observations.registry import new_observer
from flatgym.scenarios.sources import Bounds


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def network_and_rows(observation="binary_tree", **shape):
    observer = new_observer(observation, Bounds(30, 30, 7), {})
    return dense_for(observer, Network(**shape)), torch.randn(20, observer.size), observer.partition


@pytest.mark.parametrize("partitioned", [True, False])
@pytest.mark.parametrize("hidden", [(), (8,), (64, 32, 16)])
def test_the_compiled_pass_equals_torch(hidden, partitioned):
    network, rows, _ = network_and_rows(hidden=hidden, partitioned=partitioned)
    assert score_rows(compiled_mlp_of(network), rows.numpy()) == pytest.approx(
        network(rows)[0].detach().numpy(), abs=1e-5
    )


@pytest.mark.parametrize("observation", ["binary_tree", "tree"])
@pytest.mark.parametrize("partitioned", [True, False])
def test_only_the_partitioned_network_mirrors_its_choice(observation, partitioned):
    network, rows, sides = network_and_rows(observation, partitioned=partitioned)
    mirrored = rows.clone()
    mirrored[:, sides.left], mirrored[:, sides.right] = rows[:, sides.right], rows[:, sides.left]
    assert torch.allclose(network(mirrored)[0], network(rows)[0][:, [1, 0, 2]], atol=1e-6) == partitioned


@pytest.mark.parametrize(("hidden", "is_linear"), [((), True), ((8,), False)])
def test_no_hidden_layer_makes_it_linear(hidden, is_linear):
    network, rows, _ = network_and_rows("pairwise", hidden=hidden)
    halfway = network(rows[:2].mean(0, keepdim=True))[0]
    assert torch.allclose(halfway, network(rows[:2])[0].mean(0), atol=1e-6) == is_linear


@pytest.fixture
def graphs():
    """Two episodes on maps of different sizes, and a network."""
    batch = EpisodeBatch(EnvConfig(["flatland3/0/0", "flatland3/2/0"], "graph"), 2)
    batch.restart([0, 1], [0, 1])
    return batch, GraphNetwork(batch.config.observer, Gnn(), (16,))


def test_acting_on_shared_embeddings_equals_the_learning_pass(graphs):
    batch, network = graphs
    actor = GraphActor(network, period=4, episodes=2)
    seen = []
    for _ in range(30):
        scores = actor.scores([episode.writer for episode in batch.episodes.values()], batch.rows)
        assert scores == pytest.approx(network(batch.rows, actor.graphs)[0].detach().numpy(), abs=1e-5)
        seen.append(actor.graphs[1])
        batch.step(np.full(2, 2))
    assert 1 < len({id(graph) for graph in seen}) < len(seen)


def test_a_score_depends_on_its_own_graph_alone(graphs):
    batch, network = graphs
    first, second = (Snapshot.of(episode.writer.view) for episode in batch.episodes.values())
    before = network(batch.rows, [first, second])[0]
    after = network(batch.rows, [first._replace(edges=first.edges + 1), second])[0]
    assert not torch.allclose(before[0], after[0])
    assert torch.allclose(before[1], after[1])
