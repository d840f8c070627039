"""Draws docs/curves.png from the curve.csv of each model that is shipped under the mask `valid`.

python benchmarks/curves.py
"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from flatgym.agents.registry import WEIGHTS

PICTURE = Path(__file__).parents[1] / "docs" / "curves.png"
PANELS = {"score": "Score", "arrived": "Share that arrived", "deadlocked": "Share deadlocked"}


def main():
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for axes, (column, title) in zip(figure.subplots(1, len(PANELS)), PANELS.items(), strict=True):
        for path in sorted(WEIGHTS.glob("*-valid/curve.csv")):
            curve = pd.read_csv(path)
            axes.plot(curve["steps"] / 1e6, curve[column], marker=".", label=path.parent.name)
        axes.set(title=title, xlabel="Million decisions")
        axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    main()
