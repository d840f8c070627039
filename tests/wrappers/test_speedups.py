"""The settings that make an environment faster must not change what it does."""

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test

import flatgym
from flatgym import FlatgymError, Scenario

ROUGH = Scenario(maps=2, trains=8, cities=3, intermediate_stops=1, malfunction_interval=40, step_limit=70)


@pytest.mark.parametrize("settings", [{}, {"observation": "graph"}, {"plain_box": True, "fixed_agents": True}], ids=str)
def test_only_deciding_trains_are_observed_on_request(settings):
    full, lean = (flatgym.parallel_env(ROUGH, observe=observe, **settings) for observe in ("all", "deciding"))
    (wanted, infos), (seen, _), kinds = full.reset(seed=1), lean.reset(seed=1), set()
    while full.agents:
        actions = {}
        for agent in full.agents:
            assert lean.observation_space(agent).contains(seen[agent])
            got, right = ({"observation": o} if settings.get("plain_box") else o for o in (seen[agent], wanted[agent]))
            for name, part in right.items():
                is_shown = infos[agent]["deciding"] or name == "action_mask"
                assert np.array_equal(got[name], part * is_shown)
                assert infos[agent]["deciding"] or not got[name].flags.writeable
            kinds.add(infos[agent]["deciding"])
            actions[agent] = {**infos[agent], **right}["action_mask"].argmax()
        (wanted, *outcome, infos), (seen, *lean_outcome, _) = full.step(actions), lean.step(actions)
        assert outcome == lean_outcome
    assert kinds == {True, False}


def test_observing_deciding_trains_keeps_pettingzoos_rules():
    parallel_api_test(flatgym.parallel_env(ROUGH, observe="deciding"), num_cycles=100)
    with pytest.raises(FlatgymError, match="unknown value of observe 'some'; choose from all, deciding"):
        flatgym.env(ROUGH, observe="some")


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_threads_change_nothing_across_restarts(mode):
    one, three = (flatgym.vector_env(5, ROUGH, threads=threads, autoreset_mode=mode) for threads in (1, 3))
    seen, endings = one.reset(seed=0)[0], 0
    three.reset(seed=0)
    while endings < 12:
        choices = seen["action_mask"].argmax(axis=1)
        (seen, *outcome, _), (other, *other_outcome, _) = one.step(choices), three.step(choices)
        assert np.array_equal(seen["observation"], other["observation"]) and np.array_equal(outcome, other_outcome)
        endings += np.sum(outcome[1:])
