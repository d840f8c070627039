import copy
import pickle
import re
import sys

import numpy as np
import pytest
from PIL import ImageColor

from flatgym import DrawnTrain, FlatgymError, drawn_scenario
from flatgym.agents.registry import new_policy
from flatgym.engines.engine import new_engine
from flatgym.rendering import Renderer
from flatgym.rendering.scene import COLOURS, RESERVED, TARGET, TRACK, Status
from flatgym.scenarios.sources import open_source

LINE = "-A------B-"
EASTBOUND, WESTBOUND = DrawnTrain("A", "east", "B"), DrawnTrain("B", "west", "A")


def after(steps, policy, instance):
    engine, policy = new_engine(instance), new_policy(policy)
    policy.start(engine.world)
    for _ in range(steps):
        engine.step(policy.act())
    return Renderer(instance.network), engine.world, policy.dispatcher.dispatch


def plain(text):
    return re.sub(r"\x1b\[[0-9;]*m", "", text).splitlines()


def colours_in(picture):
    """On the map, without the caption and the legend."""
    names = {"track": TRACK, "reserved": RESERVED, "target": TARGET, **{s.label: c for s, c in COLOURS.items()}}
    return {name for name, colour in names.items() if (picture[40:-40] == ImageColor.getrgb(colour)).all(axis=2).any()}


@pytest.mark.parametrize(
    ("steps", "policy", "trains", "breakdowns", "line", "colours"),
    [
        (4, "cpr", [EASTBOUND], [], "╶─────►━━━━━━━━━o─╴", {"running", "reserved", "target"}),
        (4, "shortest-path", [EASTBOUND], [], "╶─────►─────────o─╴", {"running", "target"}),
        (4, "cpr", [EASTBOUND, WESTBOUND], [], "╶─o───►━━━━━━━━━+─╴", {"running", "ready", "reserved", "target"}),
        (6, "cpr", [EASTBOUND], [(5, 0, 9)], "╶─────!━━━━━━━━━o─╴", {"broken down", "reserved", "target"}),
        (9, "shortest-path", [EASTBOUND, WESTBOUND], [], "╶─o─────X─X─────o─╴", {"deadlocked", "target"}),
        (9, "cpr", [EASTBOUND], [], "╶─────────────────╴", set()),
    ],
)
def test_text_and_picture_show_the_same(steps, policy, trains, breakdowns, line, colours):
    renderer, world, dispatch = after(steps, policy, drawn_scenario(LINE, trains, breakdowns=breakdowns))
    assert plain(renderer.ansi(world, dispatch))[1] == line
    assert colours_in(renderer.rgb_array(world, dispatch)) == {"track", *colours}


def test_a_train_is_drawn_where_it_is():
    def column(steps):
        renderer, world, _ = after(steps, "cpr", drawn_scenario(LINE, [EASTBOUND]))
        blue = (renderer.rgb_array(world)[40:-40] == ImageColor.getrgb(COLOURS[Status.RUNNING])).all(axis=2)
        return np.nonzero(blue)[1].mean()

    assert column(6) - column(3) == pytest.approx(3 * 40, abs=1)


def test_maps_of_one_size_give_one_shape():
    pictures = []
    for level in range(2):
        renderer, world, dispatch = after(30, "cpr", open_source(f"flatland3/0/{level}").draw(None))
        pictures.append(renderer.rgb_array(world, dispatch))
    assert pictures[0].shape == pictures[1].shape and pictures[0].shape[2] == 3 and pictures[0].dtype == np.uint8
    assert (pictures[0] != pictures[1]).any()


def test_a_used_renderer_can_be_copied():
    renderer, world, dispatch = after(4, "cpr", drawn_scenario(LINE, [EASTBOUND]))
    picture = renderer.rgb_array(world, dispatch)
    for twin in (copy.deepcopy(renderer), pickle.loads(pickle.dumps(renderer))):
        assert (twin.rgb_array(world, dispatch) == picture).all()


@pytest.mark.skipif(sys.platform != "linux", reason="only X11 can be without a display")
def test_no_display_gives_a_clear_message(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    renderer, world, _ = after(1, "cpr", drawn_scenario(LINE, [EASTBOUND]))
    with pytest.raises(FlatgymError, match="use render_mode 'rgb_array' or 'ansi'"):
        renderer.show(world)
    renderer.close()
