"""The command line. It loads the rest only once the flags are read, which keeps --help quick."""

import sys
from collections.abc import Sequence

from flatgym.agents.experiments.command import command_line, parse_flags
from flatgym.agents.experiments.evaluation.settings import Evaluation
from flatgym.agents.registry import POLICIES
from flatgym.core.errors import FlatgymError

EPISODES_FAILED = 1  # an exit code


def main(arguments: Sequence[str] | None = None) -> None:
    with command_line():
        settings = parse_flags(Evaluation, arguments)
        if not settings.policies:
            raise FlatgymError(f"name a policy: a run folder, module:Class, or {', '.join(POLICIES)}, baseline")
        settings.check()

        from flatgym.agents.experiments.evaluation.cases import choose_cases
        from flatgym.agents.experiments.evaluation.policy_specs import read_policy_spec
        from flatgym.agents.experiments.evaluation.runner import run_evaluation
        from flatgym.agents.experiments.evaluation.tables import print_results

        cases = choose_cases(settings)
        specs = [read_policy_spec(label, settings.trust_code) for label in settings.policies]
        results, written = run_evaluation(settings, specs, cases)
        print_results(results, written)
        if any(episode.error for episode in results.episodes):
            sys.exit(EPISODES_FAILED)
