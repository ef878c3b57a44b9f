"""The rates of the bias and the variance, the variance constant, and normality, at a fixed and an adaptive radius."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.single_target import DENSITY, ORIGIN, TERMS, beta, radius_for, sample
from experiments.study import COLORS, Case, Records, Study, with_errors

_BATCH = 50


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(2 if quick else 20):
        for n in (250, 500) if quick else (250, 500, 1000, 2000, 4000, 8000, 16000):
            yield {"n": n, "batch": 4 if quick else _BATCH, "replication": replication}


def replicate(rng: np.random.Generator, n: int, batch: int, replication: int) -> Records:
    h, at, records = radius_for(n), ORIGIN[None], []
    k = round(n * DENSITY * math.pi * h**2)
    curve = lh.theory.bias(beta, ORIGIN)
    reach = lh.theory.neighbor_radius(k, n, lambda _: DENSITY, ORIGIN)
    # The layer, the bias that theory predicts, the factor that scales the variance, and the variance constant.
    rules = {
        "fixed": (lh.LHWR(radius=h), h**2 * curve, n * h**2, lh.theory.variance(DENSITY, np.eye(2), 1.0)),
        "adaptive": (lh.LHWR(k=k), reach**2 * curve, k, lh.theory.adaptive_variance(np.eye(2), 1.0)),
    }
    for _ in range(batch):
        x, y, z = sample(rng, n)
        for rule, (layer, predicted, size, constant) in rules.items():
            # The estimate without its noise has the same mean, and shows the bias far more precisely.
            error, bias = (layer(x, values, z, at)[0] - beta(ORIGIN) for values in (y, (x * beta(z)).sum(1)))
            standardised = (error - predicted) * (size / constant.diagonal()).sqrt()
            for j, term in enumerate(TERMS):
                values = {"error": error[j], "bias": bias[j], "predicted": predicted[j], "z": standardised[j]}
                records.append({"rule": rule, "term": term, "size": size, "constant": constant[j, j], **values})
    return records


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    keys = ["rule", "term", "n"]
    spread = (records["error"] - records.groupby(keys)["error"].transform("mean")) ** 2
    # The noise's own part. The rest comes from where the rows happen to fall, and is of higher order in h.
    noise = (records["error"] - records["bias"]) ** 2
    measures = {
        "scaled_variance": spread * records["size"],
        "coverage": records["z"].abs() <= 1.96,
        "noise_scaled_variance": noise * records["size"],
        "noise_coverage": noise * records["size"] <= 1.96**2 * records["constant"],
    }
    groups = records.assign(variance=spread, **measures).groupby(keys)
    table = with_errors(groups[["bias", "z", *measures]])
    table = table.assign(
        predicted_bias=groups["predicted"].mean(), constant=groups["constant"].mean(), z_sd=groups["z"].std()
    )

    figure, slopes = Figure(figsize=(8.5, 3.8), layout="constrained"), {}
    for ax, (name, rate) in zip(figure.subplots(1, 2), (("bias", -1 / 3), ("variance", -2 / 3)), strict=True):
        curves = with_errors(groups[[name]])
        for ((rule, term), part), color in zip(curves.groupby(keys[:2]), COLORS, strict=False):
            n, value, error = part.index.get_level_values("n").to_numpy(), part[name].abs(), part[f"{name}_mcse"]
            weights = np.linalg.pinv(np.column_stack([np.log(n), np.ones(len(n))]))[0]
            slopes[name, rule, term] = {
                "slope": weights @ np.log(value),
                "slope_mcse": np.linalg.norm(weights * error / value),
                "theory": rate,
            }
            ax.loglog(n, value, "o-" if rule == "fixed" else "s-", color=color, label=f"{rule}, {term}", markersize=4)
        ax.loglog(
            n, 1.3 * curves[name].abs().max() * (n / n[0]) ** rate, "--", color="0.4", label="the theoretical slope"
        )
        ax.set(xlabel="n", ylabel=f"size of the {name}")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return {"slopes": pd.DataFrame(slopes).T.rename_axis(["of", *keys[:2]]), "by_n": table}, figure


STUDY = Study("rates", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
