"""Networks that describe each side from a set or a graph: attention over conflicts, and messages over a subgraph."""

import torch
from torch import Tensor, nn

from flatgym.agents.learners.compiled_sides import HEAD_WIDTH, LARGEST_LOGIT, split_columns
from flatgym.agents.learners.networks import Mlp
from flatgym.agents.learners.settings import Network
from flatgym.observations.conflict_features import CONFLICT_FEATURES
from flatgym.observations.conflicts import Conflicts
from flatgym.observations.facts import TRAIN_FACTS
from flatgym.observations.subgraph import TRACK_FEATURES, Subgraph


class SideNetwork(nn.Module):
    """Scores left, right and stop, and values the state.

    The same layers describe each allowed side, from its context and from what `gather` finds, and score it. Stop's
    score and the value come from the two descriptions together.
    """

    context: Tensor

    def __init__(self, observer: Conflicts | Subgraph, gathered: int, hidden: tuple[int, ...]) -> None:
        super().__init__()
        context, self._first_item = split_columns(observer)
        self.register_buffer("context", torch.as_tensor(context), persistent=False)
        hidden = hidden or (gathered,)
        self.side = Mlp(context.shape[1] + gathered, *hidden)
        self.score = Mlp(hidden[-1], 1, last_scale=0.1)
        self.joint = Mlp(hidden[-1], hidden[-1], 2, last_scale=0.1)

    def forward(self, rows: Tensor, *unused: object) -> tuple[Tensor, Tensor]:
        """Scores (rows, 3) and values (rows,). Many sides are not allowed, and are left out of the work."""
        contexts = rows.index_select(1, self.context.view(-1)).view(2 * len(rows), -1)
        sides = contexts[:, TRAIN_FACTS].nonzero()[:, 0]
        contexts = contexts.index_select(0, sides)
        firsts = sides // 2 * rows.shape[1] + sides.new_tensor(self._first_item)[sides % 2]
        described = self.side(torch.cat([contexts, self.gather(rows.reshape(-1), firsts, contexts)], 1)).relu()

        scores = rows.new_zeros(2 * len(rows)).index_copy(0, sides, self.score(described)[:, 0])
        both = rows.new_zeros(2 * len(rows), described.shape[1]).index_copy(0, sides, described)
        left, right = both.view(len(rows), 2, -1).unbind(1)
        stop, values = self.joint(_maximum(left, right)).unbind(1)
        return torch.cat([scores.view(-1, 2), stop[:, None]], 1), values

    def gather(self, values: Tensor, firsts: Tensor, contexts: Tensor) -> Tensor:
        """A vector for each allowed side, whose conflicts or nodes begin at `firsts` among the rows' `values`."""
        raise NotImplementedError


class ConflictAttention(SideNetwork):
    """A side's context, which is the facts and its route's features, makes a query.

    Each head of attention gathers the embedded conflicts that answer the query, or nothing if none does. The order of
    the conflicts does not matter to it.
    """

    def __init__(self, observer: Conflicts, shape: Network) -> None:
        super().__init__(observer, shape.attention, shape.hidden)
        self.slots = observer.slots
        self.conflict = Mlp(CONFLICT_FEATURES, shape.attention, shape.attention)
        self.query = Mlp(self.context.shape[1], shape.attention)

    def gather(self, values: Tensor, firsts: Tensor, contexts: Tensor) -> Tensor:
        slots = firsts[:, None] + CONFLICT_FEATURES * torch.arange(self.slots, device=values.device)
        owners, filled = values.take(slots).nonzero().unbind(1)
        embeddings = self.conflict(values.unfold(0, CONFLICT_FEATURES, 1).index_select(0, slots[owners, filled]))

        width = embeddings.shape[1]
        heads = torch.eye(width // HEAD_WIDTH, device=values.device).repeat_interleave(HEAD_WIDTH, 0)  # by feature
        logits = (self.query(contexts).index_select(0, owners) * embeddings) @ heads
        weights = logits.clamp(max=LARGEST_LOGIT).exp()
        sums = values.new_ones(len(firsts), heads.shape[1]).index_add(0, owners, weights)  # the 1 stands for nothing
        shares = (weights / sums.index_select(0, owners)) @ heads.T
        return values.new_zeros(len(firsts), width).index_add(0, owners, shares * embeddings)


class SubgraphNetwork(SideNetwork):
    """Passes messages against the direction of travel, from a route's far end to the train.

    The subgraph has no circle, so one sweep reaches the train from every node (as in Thost and Chen 2021). A node's
    embedding comes from its features and the embeddings of the nodes that it leads to. The side gets the first
    section's embedding, and the largest of each feature over the sections.
    """

    def __init__(self, observer: Subgraph, width: int, hidden: tuple[int, ...]) -> None:
        super().__init__(observer, 2 * width, hidden)
        self.sections, self.width = observer.sections, width
        self.branch = Mlp(TRACK_FEATURES + width, width)
        self.section = Mlp(TRACK_FEATURES + 2 * width, width)

    def gather(self, values: Tensor, firsts: Tensor, contexts: Tensor) -> Tensor:
        nodes = values.unfold(0, 2 * self.sections * TRACK_FEATURES, 1).index_select(0, firsts)
        nodes = nodes.view(len(firsts), self.sections, 2, TRACK_FEATURES)
        sides = torch.arange(len(firsts), device=values.device)
        largest = values.new_zeros(len(firsts), self.width)
        later = [largest]  # zeros for no section, and then the sections from the last one back
        for number in reversed(range(self.sections)):
            section, branch = nodes[:, number].unbind(1)
            back = (self.sections - (branch[:, 1] * self.sections).round().long()) % self.sections
            rejoined = torch.cat(later).index_select(0, back * len(firsts) + sides)
            by_branch = self.branch(torch.cat([branch, rejoined], 1)).relu() * branch[:, :1]
            later.append(self.section(torch.cat([section, later[-1], by_branch], 1)).relu() * section[:, :1])
            largest = _maximum(largest, later[-1])
        return torch.cat([later[-1], largest], 1)


def _maximum(one: Tensor, other: Tensor) -> Tensor:
    """As `torch.maximum`, with a cheaper gradient."""
    return one + (other - one).relu()
