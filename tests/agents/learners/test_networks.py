import numpy as np
import pytest
import torch

from flatgym.agents.learners.actors import score_rows
from flatgym.agents.learners.architectures import compiled_copy, new_network
from flatgym.agents.learners.graph_network import GraphNetwork
from flatgym.agents.learners.networks import Dense
from flatgym.agents.learners.settings import Gnn, Network
from flatgym.agents.learners.torch_actors import GraphActor
from flatgym.episode.batch import EpisodeBatch
from flatgym.episode.episode import EnvConfig
from flatgym.observations.conflict_features import CONFLICT_FEATURES, ROUTE_FEATURES
from flatgym.observations.facts import FACTS
from flatgym.observations.graph import Snapshot
from flatgym.observations.registry import new_observer
from flatgym.observations.subgraph import TRACK_FEATURES
from flatgym.scenarios.sources import Bounds


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def network_and_rows(observation="binary_tree", **shape):
    observer = new_observer(observation, Bounds(30, 30, 7), {})
    return new_network(observer, Network(**shape), Gnn()), torch.randn(20, observer.size), observer


@pytest.mark.parametrize("partitioned", [True, False])
@pytest.mark.parametrize("hidden", [(), (8,), (64, 32, 16)])
def test_the_compiled_pass_equals_torch(hidden, partitioned):
    assert_compiled_equals_torch(*network_and_rows(hidden=hidden, partitioned=partitioned))


def assert_compiled_equals_torch(network, rows, observer):
    compiled = score_rows(compiled_copy(network, observer)(), rows.numpy())
    assert compiled == pytest.approx(network(rows)[0].detach().numpy(), rel=1e-4, abs=1e-5)


def test_a_subclass_gets_no_compiled_copy():
    class Own(Dense):
        pass

    assert compiled_copy(Own(np.arange(3)[None], ()), None) is None


def network_in_traffic(observation, **options):
    """Rows from crowded episodes, and weights large enough for every input to count."""
    batch, rows = EpisodeBatch(EnvConfig("flatland3/2/0", observation, "valid", observation_options=options), 1), []
    batch.restart([0], [0])
    while batch.turns["train"][0] >= 0 and len(rows) < 300:
        rows.append(torch.tensor(batch.rows[0]))
        batch.step(np.zeros(1))
    network = new_network(batch.config.observer, Network(), Gnn())
    for parameter in network.parameters():
        parameter.data *= 2
    return network, torch.stack(rows), batch.config.observer


def test_compiled_attention_equals_torch_and_ignores_the_order_of_conflicts():
    network, rows, observer = network_in_traffic("conflicts")
    assert_compiled_equals_torch(network, rows, observer)
    scores, first = network(rows)[0], FACTS + ROUTE_FEATURES
    conflicts = rows[:, first : first + observer.slots * CONFLICT_FEATURES].unflatten(1, (observer.slots, -1))
    conflicts[:] = conflicts.flip(1)
    assert torch.allclose(network(rows)[0], scores, atol=1e-5)
    conflicts[:] = 0
    assert not torch.allclose(network(rows)[0], scores, atol=1e-3)


def test_compiled_messages_equal_torch_and_carry_a_far_branch_to_the_train():
    network, rows, observer = network_in_traffic("graph", sections=4)
    assert_compiled_equals_torch(network, rows, observer)
    branches = rows[:, FACTS : FACTS + 8 * TRACK_FEATURES].unflatten(1, (4, 2, -1))[:, :, 1]
    assert branches[:, :, 1].any()  # some rejoin the route
    scores = network(rows)[0]
    branches[:, -1] = 0
    assert not torch.allclose(network(rows)[0], scores, atol=1e-4)


@pytest.mark.parametrize("observation", ["binary_tree", "tree"])
@pytest.mark.parametrize("partitioned", [True, False])
def test_only_the_partitioned_network_mirrors_its_choice(observation, partitioned):
    network, rows, observer = network_and_rows(observation, partitioned=partitioned)
    mirrored, sides = rows.clone(), observer.partition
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
        scores = actor.scores([episode.writer for episode in batch.episodes.values()], batch.rows, None)
        assert scores == pytest.approx(
            network(torch.tensor(batch.rows), None, actor.graphs)[0].detach().numpy(), abs=1e-5
        )
        seen.append(actor.graphs[1])
        batch.step(np.full(2, 2))
    assert 1 < len({id(graph) for graph in seen}) < len(seen)


def test_a_score_depends_on_its_own_graph_alone(graphs):
    batch, network = graphs
    first, second = (Snapshot.of(episode.writer.view) for episode in batch.episodes.values())
    before = network(torch.tensor(batch.rows), None, [first, second])[0]
    after = network(torch.tensor(batch.rows), None, [first._replace(edges=first.edges + 1), second])[0]
    assert not torch.allclose(before[0], after[0])
    assert torch.allclose(before[1], after[1])
