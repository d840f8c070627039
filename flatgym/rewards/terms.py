"""Rewards as weighted sums of named terms, paid after every simulator step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flatgym.core.errors import pick, require
from flatgym.core.jit import NONE, UNREACHABLE, inline, inner, kernel, record, records
from flatgym.engines.world import DONE, World, cells_to_go, crowd, earliest_arrival, earliest_move, is_off_map, now
from flatgym.rewards.congestion import meetings, price_tracks, toll
from flatgym.routing.routes import DispatchState
from flatgym.routing.traffic import Traffic

TOLL_PERIOD = 3  # `blocking` is worked out every third step, and counts threefold


class Reward(NamedTuple):
    """A weight for each term. Costs take negative weights."""

    flatland: float = 0.0  # Flatland's own reward
    timetable: float = 0.0  # the same, but only for a train that is due before the step limit
    step: float = 0.0  # for each step after which the train has not arrived
    cell: float = 0.0  # for each cell entered, but for the target
    progress: float = 0.0  # for each cell by which the target comes closer
    arrival: float = 0.0
    arrival_by_limit: float = 0.0  # on arrival, times the step limit
    deadlock: float = 0.0  # once
    stop: float = 0.0  # n times this for the nth stop in a row that a train chooses on the map
    waiting: float = 0.0  # for each step by which the train's foreseeable arrival moves later
    blocking: float = 0.0  # for each step that another train waits to depart, shared among the routes against it
    booking_ahead: float = 0.0  # for each step off the map, times its booking's delay as a share of the step limit
    foresight: bool = False  # pay `flatland`, `timetable` and the arrival terms as they become foreseeable
    per_limit: bool = False  # divide by the step limit, as Flatland's score does
    team_share: float = 0.0  # this share of each reward is pooled among the trains that are still playing
    deadlock_by_limit: float = 0.0  # once, times the step limit
    deadlock_by_crowd: float = 0.0  # once, times the step limit and the crowd: the trains that have not arrived
    standstill: float = 0.0  # a train this many steps in one cell pays the deadlock terms, until it moves again
    gain: float = 0.0  # under `rebooking`: for each step of foreseen penalty that a choice spares the train
    harm: float = 0.0  # and for each that it adds to other trains'
    meeting: float = 0.0  # on departing, for each train that it would meet, times the step limit and the crowd squared


class RewardFacts(NamedTuple):
    """What a user's reward function is told after each simulator step. Arrays have an entry for each train."""

    time: int
    step_limit: int
    flatland: np.ndarray
    moved: np.ndarray  # it entered a cell in this step
    arrived: np.ndarray  # in this step
    deadlocked: np.ndarray
    cells_to_go: np.ndarray  # infinite if its target is out of reach


RewardFunction = Callable[[RewardFacts], np.ndarray]

REWARDS = {
    "flatland": Reward(flatland=1),
    "waelter-steps": Reward(step=-1, arrival_by_limit=1),  # 6.8.4.1
    "waelter": Reward(cell=-1, arrival_by_limit=1),  # 6.8.8.2
    "shaped": Reward(step=-0.01, progress=0.05, arrival=5, deadlock=-5, stop=-0.02),
    "team": Reward(flatland=1, team_share=0.5),
    "rebooking": Reward(gain=0.01, harm=-0.003),
    "congestion": Reward(
        timetable=1, arrival_by_limit=0.45, stop=-3, waiting=-0.2, blocking=-0.35, foresight=True, per_limit=True
    ),
    "conflicts": Reward(
        timetable=1,
        arrival_by_limit=0.5,
        waiting=-0.2,
        blocking=-0.3,
        deadlock_by_limit=-1,
        deadlock_by_crowd=-0.08,
        standstill=60,
        meeting=-8e-5,
        foresight=True,
        per_limit=True,
    ),
}

ACCOUNT = record(
    due=np.float64,  # earned since it was last collected
    earned=np.float64,  # in the whole episode
    latest=np.float64,  # for the last step
    closed=np.bool_,  # the train had arrived before the last step
    deadlocked=np.bool_,  # this and the rest: as of the last payment
    departed=np.bool_,
    charge=np.float64,  # for the deadlock or standstill
    cells_to_go=np.int64,
    stops=np.int64,
    streak=np.int64,
    foreseen_arrival=np.int64,
    outlook=np.float64,
    rebooked=np.float64,  # the `gain` and `harm` terms so far
)


class RewardState(NamedTuple):
    weights: Reward
    accounts: np.ndarray  # (trains,) ACCOUNT
    opposed_at: np.ndarray  # (nodes + 1,) scratch space


def reward_weights(reward: str | Reward | RewardFunction) -> Reward:
    """The weights for `reward=`. A user's function has none: its values are added by `pay_by_function`."""
    if callable(reward):
        reward = Reward()
    if not isinstance(reward, Reward):
        reward = pick(REWARDS, reward, "reward")
    require(np.isfinite(reward).all(), "the reward's weights", reward, "finite")
    require(0 <= reward.team_share <= 1, "team_share", reward.team_share, "from 0 to 1")
    return Reward._make(type(default)(value) for default, value in zip(Reward(), reward, strict=True))


def new_reward_state(world: World, dispatch: DispatchState, weights: Reward) -> RewardState:
    reward_state = RewardState(
        weights,
        records(ACCOUNT, len(world.trains), departed=world.trains["node"] != NONE),
        np.full(len(world.nodes) + 1, UNREACHABLE, np.int32),
    )
    _open_accounts(reward_state, world, dispatch)
    return reward_state


def collect(reward_state: RewardState) -> np.ndarray:
    """Each train's reward since the last call."""
    due = reward_state.accounts["due"].copy()
    reward_state.accounts["due"] = 0
    return due


def pay_by_function(reward_state: RewardState, world: World, function: RewardFunction) -> None:
    """Call it after `pay`."""
    trains, accounts, time = world.trains, reward_state.accounts, int(world.clock["time"][0])
    facts = RewardFacts(
        time=time,
        step_limit=int(world.clock["limit"][0]),
        flatland=trains["reward"].copy(),
        moved=trains["moved"].copy(),
        arrived=trains["arrival"] == time,
        deadlocked=trains["deadlocked"].copy(),
        cells_to_go=np.where(accounts["cells_to_go"] < UNREACHABLE, accounts["cells_to_go"], np.inf),
    )
    values = np.asarray(function(facts), np.float64)
    require(values.shape == trains.shape, "the shape of a reward function's result", values.shape, str(trains.shape))
    for field in ("due", "earned"):
        accounts[field] += np.where(accounts["closed"], 0, values)


@kernel
def _open_accounts(reward_state: RewardState, world: World, dispatch: DispatchState) -> None:
    for train in range(len(world.trains)):
        account = reward_state.accounts[train]
        account.cells_to_go, account.deadlocked = cells_to_go(world, train), world.trains[train].deadlocked
        account.foreseen_arrival = _foreseen_arrival(world, dispatch, train)
        account.outlook = _outlook(reward_state.weights, world, dispatch, train, account.foreseen_arrival)


@kernel
def pay_step(reward_state: RewardState, traffic: Traffic, world: World, dispatch: DispatchState) -> None:
    pay(reward_state, traffic, world, dispatch)


@inner
def pay(reward_state: RewardState, traffic: Traffic, world: World, dispatch: DispatchState) -> None:
    """Pay for the step just made, once the dispatch state has tracked it."""
    weights, total, playing = reward_state.weights, 0.0, 0
    tolled = weights.blocking != 0 and now(world) % TOLL_PERIOD == 0
    if tolled:
        price_tracks(traffic, world, dispatch)
    for train in range(len(world.trains)):
        account = reward_state.accounts[train]
        account.closed = world.trains[train].state == DONE and world.trains[train].arrival != now(world)
        if not account.closed:
            account.latest = _own_reward(reward_state, world, dispatch, train)
            if tolled:
                account.latest += weights.blocking * TOLL_PERIOD * toll(traffic, dispatch, train)
            if weights.per_limit:
                account.latest /= world.clock[0].limit
            total += account.latest
            playing += 1
    for account in reward_state.accounts:
        if not account.closed:
            account.latest += weights.team_share * (total / playing - account.latest)
            account.due += account.latest
            account.earned += account.latest


@inline
def _own_reward(reward_state: RewardState, world: World, dispatch: DispatchState, train: int) -> float:
    weights, account, me, status = (
        reward_state.weights,
        reward_state.accounts[train],
        world.trains[train],
        dispatch.statuses[train],
    )
    clock = world.clock[0]
    reward = _flatland_weight(weights, world, train) * me.reward
    reward += weights.arrival + weights.arrival_by_limit * clock.limit if me.state == DONE else weights.step
    is_stuck = me.deadlocked or (me.node != NONE and 0 < weights.standstill <= now(world) - status.moved_at)
    if is_stuck != account.deadlocked and (is_stuck or me.moved):
        charge = _deadlock_charge(weights, world) if is_stuck else 0.0
        reward += charge - account.charge
        account.deadlocked, account.charge = is_stuck, charge
    if weights.meeting != 0 and me.node != NONE and not account.departed:
        met, others = meetings(world, dispatch, train, reward_state.opposed_at), crowd(world)
        reward += weights.meeting * met * (others * others) * clock.limit
        account.departed = True

    if weights.booking_ahead != 0 and status.length > 0 and is_off_map(me):
        delay = _foreseen_arrival(world, dispatch, train) - earliest_arrival(world, train)
        reward += weights.booking_ahead * delay / clock.limit
    rebooked = weights.gain * status.gain + weights.harm * status.harm
    reward, account.rebooked = reward + (rebooked - account.rebooked), rebooked
    if status.stops > account.stops:
        account.stops, account.streak = status.stops, account.streak + 1
        reward += weights.stop * account.streak
    if me.moved:
        cells = cells_to_go(world, train)
        if max(cells, account.cells_to_go) < UNREACHABLE:
            reward += weights.progress * (account.cells_to_go - cells)
        reward += weights.cell * (me.state != DONE)
        account.cells_to_go, account.streak = cells, 0

    if weights.foresight or weights.waiting != 0:
        arrival = _foreseen_arrival(world, dispatch, train)
        reward += weights.waiting * (min(arrival, clock.limit) - min(account.foreseen_arrival, clock.limit))
        outlook = _outlook(weights, world, dispatch, train, arrival)
        reward += outlook - account.outlook
        account.foreseen_arrival, account.outlook = arrival, outlook
    return reward


@inline
def _deadlock_charge(weights: Reward, world: World) -> float:
    by_limit = weights.deadlock_by_limit + weights.deadlock_by_crowd * crowd(world)
    return weights.deadlock + by_limit * world.clock[0].limit


@inline
def _flatland_weight(weights: Reward, world: World, train: int) -> float:
    return weights.flatland + weights.timetable * (world.services[train].latest_arrival < world.clock[0].limit)


@inline
def _foreseen_arrival(world: World, dispatch: DispatchState, train: int) -> int:
    status, arrival = dispatch.statuses[train], earliest_arrival(world, train)
    if status.length == 0 or arrival >= UNREACHABLE:
        return arrival
    if dispatch.round[0].timed:
        return max(arrival, dispatch.routes[train, status.length - 1].time)
    return max(arrival, earliest_move(world, train) + int((status.length - status.at - 2) * world.services[train].pace))


@inline
def _outlook(weights: Reward, world: World, dispatch: DispatchState, train: int, arrival: int) -> float:
    """The final reward that the train can expect if nothing more gets in its way."""
    me, service, clock = world.trains[train], world.services[train], world.clock[0]
    if not weights.foresight or me.state == DONE or clock.over or service.trip >= UNREACHABLE:
        return 0.0
    weight = _flatland_weight(weights, world, train)
    outlook = weight * min(service.latest_arrival - min(arrival, 2 * clock.limit), 0)
    if arrival <= clock.limit:
        outlook += weights.arrival + weights.arrival_by_limit * clock.limit
    else:
        outlook = min(outlook, -weight * service.stranding)
    if is_off_map(me) and dispatch.statuses[train].length == 0:
        return max(outlook, -weight * service.cancellation)  # it may still be cancelled
    return outlook
