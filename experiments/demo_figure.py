"""Draw the README's picture: ``python -m experiments.demo_figure out/demo/model.lhwr docs/demo.png``."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import lhwr_torch as lh


def draw(model: Path, picture: Path) -> None:
    fit, figure = lh.load(model), Figure(figsize=(9.5, 4.5), layout="constrained")
    axes = figure.subplot_mosaic(
        [["map", "."], ["map", "parts"], ["map", "."]], width_ratios=[5, 4], height_ratios=[1, 2, 1]
    )
    lh.plot.coefficients(fit, "x", view="tangent", ax=axes["map"]).set_title("The local effect of x")
    lh.plot.error_parts(fit, ax=axes["parts"])
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    draw(*map(Path, sys.argv[1:]))
