import numpy as np
import pytest

from flatgym import FlatgymError
from flatgym.engines.world import new_world
from flatgym.observations.facts import FACTS
from flatgym.observations.grid import Grid, grid_state
from flatgym.scenarios.sources import Bounds
from support.scenes import REPAIR, busy_yard, count, fine, look

A, B, D, G, J = (1, 1), (1, 3), (1, 14), (1, 12), (2, 1)


def channels(grid, first, last):
    """By the thesis's numbers: the cells in which any of these is set, and their values."""
    part = grid[first - 1 : last]
    return {(row, column): part[:, row, column].tolist() for row, column in np.argwhere(part.any(axis=0)).tolist()}


def test_channels_of_the_cells():
    scene = busy_yard()
    grid = look(scene, "global")["observation"][0]
    assert grid.shape == (44, 3, 16)
    assert np.array_equal(np.tensordot(2 ** np.arange(15, -1, -1), grid[:16], 1), scene[0].network.grid)
    assert channels(grid, 17, 20) == {B: [0, count(1), 0, 0]}
    assert channels(grid, 21, 21) == {cell: [count(1)] for cell in (D, G, J, (0, 12), (0, 14), (2, 7))}


def test_channels_of_the_observed_train_and_of_the_others():
    grids = look(busy_yard(), "global")["observation"]
    first = [1 / 6, 2 / 4, 1, 1, 0, 0, 0, 1, fine(13), 1, fine(15)]
    assert channels(grids[0], 22, 32) == {A: pytest.approx(first)}
    assert channels(grids[0], 33, 33) == {D: [1]}
    others = channels(grids[0], 34, 44)
    assert set(others) == {B, G, J, (0, 7)}
    assert others[B] == pytest.approx([2 / 6, 2 / 4, 0, 0.25, 0, fine(REPAIR), count(1), 1, fine(12), 1, fine(18)])
    assert others[G] == pytest.approx([3 / 6, 4 / 4, 1, 0.5, 0.5, 0, 0, 1, fine(18), 1, fine(12)])
    assert channels(grids[1], 34, 44)[A] == pytest.approx(first)


def test_a_train_that_has_not_departed_sees_itself_in_an_occupied_cell():
    grid = look(busy_yard(), "global")["observation"][4]
    assert channels(grid, 22, 22) == {B: pytest.approx([5 / 6])}
    assert channels(grid, 34, 34)[B] == pytest.approx([2 / 6])


def test_the_state_has_all_trains_among_the_others_and_is_padded():
    scene = busy_yard()
    state, grids = grid_state(scene[1].world, Bounds(5, 20, 6)), look(scene, "global")["observation"]
    assert state.shape == (44, 5, 20)
    assert channels(state, 1, 21) == channels(grids[4], 1, 21)
    assert channels(state, 22, 33) == {}
    assert channels(state, 34, 44) == channels(grids[4], 34, 44)


def test_the_facts_may_come_beside_the_channels():
    scene = busy_yard()
    parts = look(scene, "global", facts=True)
    assert np.array_equal(parts["observation"], look(scene, "global")["observation"])
    assert np.array_equal(parts["facts"], look(scene, "tree")["observation"][:, :FACTS])


@pytest.mark.parametrize(("height", "width"), [(2, 16), (3, 15)])
def test_a_map_larger_than_a_networks_own_is_refused(height, width):
    with pytest.raises(FlatgymError, match=f"needs 16x3 cells.*set up for {width}x{height}"):
        Grid(Bounds(height, width, 6)).new_view(new_world(busy_yard()[0]))
