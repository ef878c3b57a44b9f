"""Draw the README's picture: ``python -m experiments.demo_figure out/demo/model.lhwr docs/demo.png``."""

import sys

from matplotlib.figure import Figure

import lhwr_torch as lh

if __name__ == "__main__":
    model, picture = sys.argv[1:]
    fit, figure = lh.load(model), Figure(figsize=(9.5, 4.5), layout="constrained")
    axes = figure.subplot_mosaic(
        [["map", "."], ["map", "parts"], ["map", "."]], width_ratios=[5, 4], height_ratios=[1, 2, 1]
    )
    lh.plot.coefficients(fit, "x", view="tangent", ax=axes["map"]).set_title("The local effect of x")
    lh.plot.error_parts(fit, ax=axes["parts"])
    figure.savefig(picture, dpi=100)
