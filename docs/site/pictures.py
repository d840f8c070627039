"""Draws the pictures in docs/pictures/: what each observation looks at, for one train in one moment.

python docs/site/pictures.py [folder]
"""

import copy
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import flatgym
from flatgym.observations.costs import CostFeatures

SCENARIO = flatgym.Scenario(width=28, height=28, cities=3, trains=8, maps=1, malfunction_interval=0)
TRACK, OWN, OTHER, ALERT = "#c5c9cf", "#0b63b6", "#3d4450", "#d1242f"
SIDES, LEVELS = ("#0b63b6", "#e69f00"), ("#0b63b6", "#009e73", "#e69f00")


def first_moment(is_wanted, **settings):
    """Always go until a train's observation `is_wanted`. Returns it, and how many decisions came before."""
    env = flatgym.vector_env(1, SCENARIO, **settings)
    seen, _ = env.reset(seed=0)
    for decisions in range(100_000):
        if is_wanted(seen["observation"][0], decisions):
            return seen["observation"][0], decisions
        seen, *_ = env.step(seen["action_mask"].argmax(axis=1))
    raise RuntimeError("no such moment")


def find_scene():
    """A train at a fork, with deep trees on both sides and another train coming towards it."""
    scenes = []

    def look(state, train):
        is_busy = state.trains.on_map.sum() >= 4 and not state.trains.deadlocked.any()
        is_deep = is_busy and all(max(level for level, _ in sections(state, train, 3, side)) == 2 for side in (0, 1))
        if is_deep and len(head_on(state, train, 0)) >= 6 and len(state.offers.nodes_of(0)) >= 20:
            scenes.append(copy.deepcopy((state, train)))
        return len(scenes)

    decisions = first_moment(lambda row, _: row[0] > 0, observation=look, mask="valid")[1]
    return *scenes[-1], decisions


def sections(state, train, levels, side):
    """Each section's level, and its nodes from the fork before it."""
    me = state.trains[train]
    pending = [(0, me.node, state.track[me.node][("left", "right")[side]] if me.on_map else -1)]
    for level, fork, node in pending:
        nodes = [fork, node] if node != -1 else []
        while nodes and state.distance[me.goal, node] > 0 and not state.track[node].is_fork:
            nodes.append(node := state.track[node].left)
        if nodes and state.distance[me.goal, node] > 0 and level + 1 < levels:
            pending += [(level + 1, node, state.track[node][way]) for way in ("left", "right")]
        yield level, nodes


def head_on(state, train, side):
    """The nodes of an offered route whose track another train's route drives the other way."""
    return [node for node in state.offers.nodes_of(side)[1:] if state.routes_through[state.track[node].opposite] > 0]


class Picture:
    def __init__(self, state, train):
        self.state, self.train, self.figure = state, train, Figure((6.4, 4.2), layout="constrained")
        self.axes = self.figure.subplots(subplot_kw={"aspect": "equal"})
        self.axes.invert_yaxis()
        self.axes.axis("off")
        for node, place in enumerate(state.track):
            for beyond in {place.left, place.right} - {-1}:
                self.line([node, beyond], TRACK, 1.5)
        for other in np.flatnonzero(state.trains.on_map):
            me, is_own = state.trains[other], other == train
            style = {"label": "the observing train" if is_own else "another train", "mec": "white", "ms": 11}
            self.axes.plot(me.column, me.row, "^>v<"[me.heading], color=ALERT if is_own else OTHER, zorder=5, **style)
        self.dots(np.flatnonzero(state.distance[state.trains[train].goal] == 0), ALERT, "its target", "*", 13)

    def line(self, nodes, colour, width, label=None, style="-"):
        places = self.state.track[np.array(nodes, int)]
        self.axes.plot(places.column, places.row, style, color=colour, lw=width, label=label, solid_capstyle="round")

    def dots(self, nodes, colour, label, marker="o", size=5):
        places = self.state.track[np.array(nodes, int)]
        self.axes.plot(places.column, places.row, marker, color=colour, ms=size, label=label, zorder=4)

    def others(self, routes, label):
        """Draws the other trains' routes, and returns their nodes."""
        found = [routes.nodes_of(other) for other in range(len(self.state.trains)) if other != self.train]
        for nodes in found:
            self.line(nodes, OTHER, 1.2, label, ":")
        return np.concatenate(found)

    def finished(self):
        keys = dict(zip(*self.axes.get_legend_handles_labels()[::-1], strict=True))
        self.figure.legend(keys.values(), keys, loc="outside right center", frameon=False)
        return self.figure


def facts(picture):
    for side, name in enumerate(("left", "right")):
        picture.line(picture.state.offers.nodes_of(side), SIDES[side], 6 - 3 * side, f"route on offer, {name}")


def binary_tree(picture, levels=2):
    found = [section for side in (0, 1) for section in sections(picture.state, picture.train, levels, side)]
    for level, nodes in sorted(found, key=lambda section: section[0]):
        picture.line(nodes, LEVELS[level], 7 - 2 * level, f"section of level {level + 1}")
    picture.others(picture.state.forecast, "forecast")


def tree(picture):
    binary_tree(picture, levels=3)


def pairwise(picture):
    state = picture.state
    picture.line(route := state.offers.nodes_of(0), OWN, 5, "shortest route, left")
    cells = state.track.cell[picture.others(state.routes, "another train's route")]
    picture.dots(route[np.isin(state.track.cell[route], cells)], SIDES[1], "shared cell")


def conflicts(picture):
    state = picture.state
    picture.line(route := state.offers.nodes_of(0), OWN, 6, "route on offer, left")
    theirs = picture.others(state.routes, "another train's route")
    picture.dots(route[np.isin(route, theirs)], LEVELS[1], "shared, the same way", "s", 7)
    picture.dots(head_on(state, picture.train, 0), SIDES[1], "shared head-on", "X", 6)


def graph(picture):
    track, route = picture.state.track, picture.state.offers.nodes_of(0)
    picture.line(route, SIDES[1], 3, "route on offer, left")
    picture.dots(np.flatnonzero(track.is_switch), OWN, "junctions, one for\neach heading")


def global_channels(decisions):
    grid, _ = first_moment(lambda _, count: count == decisions, observation="global", mask="valid")
    titles = {
        "1-16: track": (0, 16),
        "17-21: starts, targets": (16, 21),
        "22-33: own": (21, 33),
        "34-44: others": (33, 44),
    }
    figure = Figure((7.2, 2.1), layout="constrained")
    for axes, (title, (first, end)) in zip(figure.subplots(1, len(titles)), titles.items(), strict=True):
        axes.imshow(grid[first:end].any(axis=0) + 0.15 * grid[:16].any(axis=0), cmap="Blues", vmin=0, vmax=1.3)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)
    return figure


def costs():
    row, _ = first_moment(lambda row, _: CostFeatures(*row).harm > 0, observation="costs", mask="rebooking")
    figure = Figure((5.6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.barh(CostFeatures._fields, row, color=OWN)
    axes.invert_yaxis()
    return figure


def main(folder=Path(__file__).parents[1] / "pictures"):
    state, train, decisions = find_scene()
    figures = {"global": global_channels(decisions), "costs": costs()}
    for draw in (facts, binary_tree, tree, pairwise, conflicts, graph):
        draw(picture := Picture(state, train))
        figures[draw.__name__] = picture.finished()
    Path(folder).mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(path := Path(folder, f"{name}.png"), bbox_inches="tight")
        Image.open(path).convert("RGB").quantize(48, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
