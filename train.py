"""Train a dispatcher. See `python train.py --help`."""

from flatgym.agents.experiments.training.cli import main

if __name__ == "__main__":
    main()
