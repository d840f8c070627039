"""Compare policies on the same instances. See `python evaluate.py --help`."""

from flatgym.agents.experiments.evaluation.cli import main

if __name__ == "__main__":
    main()
