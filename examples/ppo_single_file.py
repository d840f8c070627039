"""PPO for train dispatching, in one file that you can copy and change. It needs the `train` extra.

    python examples/ppo_single_file.py [--help]
    tensorboard --logdir runs

All trains share one network. It differs from textbook PPO in two ways:

- Each step of the environment asks another train. So a decision's successor is not the next step, but the same train's
  next decision. See `estimate_advantages`.
- In training, a train that chooses not to depart stays for `wait_steps`. The environment would ask it again after
  three steps. So short a wait helps nobody, and PPO would learn never to wait.
"""

import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
import tyro
from torch import Tensor, nn
from torch.distributions import Categorical
from torch.utils.tensorboard import SummaryWriter

import flatgym

# Depth 0 leaves only the facts: 15 numbers about the train, then 18 about its left route, and 18 about its right.
SETTINGS = {"observation": "binary_tree", "observation_options": {"depth": 0}, "mask": "cpr"}
TRAIN_FACTS, ROUTE_FACTS = 15, 18
OFF_MAP = 0  # the first of the facts
STOP = 2  # the last of the choices
MAX_TRAINS = 10_000  # in any scenario

# Flatland's penalties as soon as they can be foreseen, a bonus for arriving, and charges for holding others up.
REWARD = flatgym.Reward(
    timetable=1.2, arrival_by_limit=0.55, waiting=-0.26, blocking=-0.42, stop=-2.5, foresight=True, per_limit=True
)


@dataclass
class Args:
    scenario: str = "flatland3/1-7"
    """What to train on. Its maps are new ones, and never the suite's own."""
    steps: int = 1_000_000
    """Decisions to train on, rounded up to whole rollouts."""
    num_envs: int = 48
    rollout_steps: int = 256
    """Decisions of each environment between two updates."""
    epochs: int = 2
    batch_size: int = 512
    learning_rate: float = 2e-3
    """It falls to 0 over the run."""
    gae_lambda: float = 0.9
    clip_range: float = 0.2
    entropy_weight: float = 0.01
    reward_scale: float = 10.0
    wait_steps: int = 30
    seed: int = 0
    tests: str = "0-8"
    """The tests of the suite flatland3 to evaluate on."""
    levels: str = "0-4"
    out: Path = field(default_factory=lambda: Path("runs", time.strftime("ppo-single-file-%Y%m%d-%H%M%S")))
    """A new folder for the curves, the weights and the report."""


def mlp(outputs: int) -> nn.Module:
    last = nn.Linear(64, outputs)
    last.weight.data *= 0.1  # all choices begin about equal
    last.bias.data *= 0
    return nn.Sequential(nn.Linear(TRAIN_FACTS + ROUTE_FACTS, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), last)


def by_side(observations: Tensor) -> Tensor:
    """(batch, 2, features): the train's facts beside each route's, so that the same layers can judge both routes."""
    train = observations[:, None, :TRAIN_FACTS].expand(-1, 2, -1)
    return torch.cat([train, observations[:, TRAIN_FACTS:].reshape(-1, 2, ROUTE_FACTS)], dim=2)


class Agent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.actor, self.critic = mlp(2), mlp(1)

    def logits(self, observations: Tensor, masks: Tensor) -> Tensor:
        """For left, right and stop. A choice that the mask forbids has no chance."""
        go, stop = self.actor(by_side(observations)).unbind(dim=2)
        stop = stop.sum(dim=1, keepdim=True) - 1.5  # a new policy mostly drives on, or no train would arrive
        return torch.cat([go, stop], dim=1).masked_fill(masks == 0, -1e8)

    def value(self, observations: Tensor) -> Tensor:
        return self.critic(by_side(observations)).sum(dim=(1, 2))

    @torch.no_grad()
    def best_choice(self, observation: dict[str, np.ndarray]) -> int:
        row, mask = (torch.tensor(observation[key][None]) for key in ("observation", "action_mask"))
        return int(self.logits(row, mask).argmax())


def estimate_advantages(
    decisions: dict[str, Tensor], values: Tensor, returns: dict[int, np.ndarray], args: Args
) -> tuple[Tensor, Tensor]:
    """Generalised advantages along each train's own decisions, undiscounted, and which decisions have one.

    A decision's reward is what its train has `earned` by its next decision, or by the end of its episode, less what it
    had earned before. `returns` has each train's total for the episodes that have ended. A train's latest decision in
    a running episode has no reward yet, and gives only its value to the one before.
    """
    episodes, trains, earned = (decisions[key].tolist() for key in ("episode", "train", "earned"))
    advantages, is_finished = [0.0] * len(trains), [True] * len(trains)
    successors: dict[tuple[int, int], tuple[float, float, float]] = {}  # earned, value and advantage
    for index, value in reversed(list(enumerate(values.tolist()))):
        episode, train = key = episodes[index], trains[index]
        if key not in successors and episode in returns:
            successors[key] = float(returns[episode][train]), 0.0, 0.0  # paid in full, also at the step limit
        if key in successors:
            next_earned, next_value, next_advantage = successors[key]
            reward = args.reward_scale * (next_earned - earned[index])
            advantages[index] = reward + next_value - value + args.gae_lambda * next_advantage
        else:
            is_finished[index] = False
        successors[key] = earned[index], value, advantages[index]
    return torch.tensor(advantages), torch.tensor(is_finished)


def ppo_loss(agent: Agent, batch: dict[str, Tensor], args: Args) -> tuple[Tensor, dict[str, Tensor]]:
    policy = Categorical(logits=agent.logits(batch["observation"], batch["action_mask"]), validate_args=False)
    ratio = (policy.log_prob(batch["action"]) - batch["log_prob"]).exp()
    advantages = (batch["advantage"] - batch["advantage"].mean()) / (batch["advantage"].std(correction=0) + 1e-8)
    clipped = ratio.clamp(1 - args.clip_range, 1 + args.clip_range)
    parts = {
        "policy": -torch.min(ratio * advantages, clipped * advantages).mean(),
        "value": (agent.value(batch["observation"]) - batch["target"]).square().mean(),
        "entropy": policy.entropy().mean(),
    }
    return parts["policy"] + 0.5 * parts["value"] - args.entropy_weight * parts["entropy"], parts


def train(args: Args, writer: SummaryWriter) -> Agent:
    envs = flatgym.vector_env(args.num_envs, args.scenario, reward=REWARD, autoreset_mode="SameStep", **SETTINGS)
    agent = Agent()
    optimizer = torch.optim.Adam(agent.parameters(), args.learning_rate, eps=1e-5)
    observations, infos = envs.reset(seed=args.seed * args.num_envs)
    episodes = np.arange(args.num_envs)  # a number for each running episode, which no other episode gets
    everyone, waits_until = np.arange(args.num_envs), np.zeros((args.num_envs, MAX_TRAINS), int)
    unfinished: list[dict[str, Tensor]] = []
    rollout_size = args.num_envs * args.rollout_steps

    for steps in range(0, args.steps, rollout_size):
        # Play. The decisions that had no reward yet at the last update come first.
        rollout, returns, outcomes = unfinished, {}, []
        for _ in range(args.rollout_steps):
            seen = {**observations, "episode": episodes.copy(), "train": infos["train"], "earned": infos["earned"]}
            step = {key: torch.from_numpy(array) for key, array in seen.items()}
            with torch.no_grad():
                log_probs = agent.logits(step["observation"], step["action_mask"]).log_softmax(dim=1)
            actions = torch.multinomial(log_probs.exp(), 1)
            waiting = infos["time"] < waits_until[everyone, infos["train"]]  # these have no choice, and teach nothing
            step |= {"action": actions[:, 0], "log_prob": log_probs.gather(1, actions)[:, 0]}
            rollout.append({**step, "is_free": torch.from_numpy(~waiting)})
            choices = np.where(waiting, STOP, step["action"].numpy())
            stays = ~waiting & (choices == STOP) & (observations["observation"][:, OFF_MAP] > 0)
            waits_until[stays, infos["train"][stays]] = infos["time"][stays] + args.wait_steps
            observations, _team_rewards, terminated, truncated, infos = envs.step(choices)
            for env in np.flatnonzero(terminated | truncated):
                final = infos["final_info"]
                returns[episodes[env]] = final["returns"][env]
                outcomes.append([final["statistics"][name][env] for name in ("score", "arrived")])
                episodes[env], waits_until[env] = episodes.max() + 1, 0

        # Work out how good each decision was.
        decisions = {key: torch.cat([step[key] for step in rollout]) for key in rollout[0]}
        decisions = {key: column[decisions["is_free"]] for key, column in decisions.items()}
        with torch.no_grad():
            values = agent.value(decisions["observation"])
        advantages, is_finished = estimate_advantages(decisions, values, returns, args)
        unfinished = [{key: column[~is_finished] for key, column in decisions.items()}]
        decisions |= {"advantage": advantages, "target": values + advantages}

        # Learn.
        optimizer.param_groups[0]["lr"] = args.learning_rate * (1 - steps / args.steps)
        finished, losses = is_finished.nonzero()[:, 0], {}
        for _ in range(args.epochs if len(finished) else 0):
            shuffled = finished[torch.randperm(len(finished))]
            for indices in shuffled.tensor_split(max(len(finished) // args.batch_size, 1)):
                loss, losses = ppo_loss(agent, {key: column[indices] for key, column in decisions.items()}, args)
                optimizer.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(agent.parameters(), 0.5)
                optimizer.step()

        for name, part in losses.items():
            writer.add_scalar(f"losses/{name}", part.item(), steps + rollout_size)
        if outcomes:
            score, arrived = np.mean(outcomes, axis=0)
            writer.add_scalar("episodes/score", score, steps + rollout_size)
            writer.add_scalar("episodes/arrived", arrived, steps + rollout_size)
            print(f"{steps + rollout_size:>9,} decisions: score {score:.3f}, {arrived:.0%} arrived", flush=True)
    envs.close()
    return agent


def main(args: Args) -> None:
    if args.out.exists() and any(args.out.iterdir()):
        raise SystemExit(f"{args.out} is not empty; give another --out")
    torch.manual_seed(args.seed)
    torch.set_num_threads(1)  # a network this small gains nothing from more
    with SummaryWriter(args.out) as writer:
        agent = train(args, writer)
    torch.save(agent.state_dict(), args.out / "agent.pt")

    # Both policies play the same instances, which training never saw, and meet the same malfunctions.
    policies = {"ppo": flatgym.as_policy(agent.best_choice, **SETTINGS), "cpr": "cpr"}
    flatgym.evaluate(
        policies, suite="flatland3", tests=args.tests, levels=args.levels, workers=0, out=args.out / "report"
    )


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
