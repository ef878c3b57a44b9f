"""How often the diagnostics reject: the paper's p-values beside the calibrated ones."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.geometries import bump_design
from experiments.study import COLORS, Case, Records, Study, with_errors

NULL = "stationary, independent"
SCENARIOS = {NULL: 2000, "localised, independent": 200, "stationary, correlated": 200}
_RADIUS, _DRAWS, _DEPENDENCE, _LEVEL = 6.0, 199, 0.7, 0.05


def cases(quick: bool) -> Iterator[Case]:
    for scenario, count in SCENARIOS.items():
        for replication in range(2 if quick else count):
            yield {"scenario": scenario, "n": 100 if quick else 300, "replication": replication}


def replicate(rng: np.random.Generator, scenario: str, n: int, replication: int) -> Records:
    x, beta, z = (part.numpy() for part in bump_design(rng, "localised", _RADIUS, n))
    errors, k, seed = rng.standard_normal(n), n // 5, int(rng.integers(2**32))
    if scenario.startswith("stationary"):
        beta = np.tile([1.0, 1.0, 0.0], (n, 1))
    else:
        errors *= ((x * beta).sum(1).var() / 6) ** 0.5
    if scenario.endswith("correlated"):
        # A simultaneous autoregression on the fit's own row-standardised weights.
        d = lh.geometry.cdist(z).numpy()
        weights = (1 - (d / np.sort(d)[:, [k]]) ** 2).clip(0) ** 2 - np.eye(n)
        errors = np.linalg.solve(np.eye(n) - _DEPENDENCE * weights / weights.sum(1, keepdims=True), errors)

    fit = lh.fit(x, (x * beta).sum(1) + errors, z, k=k)
    tests, moran, lisa = fit.f_tests(_DRAWS, seed), fit.moran(_DRAWS, seed), fit.lisa(_DRAWS, seed)
    of_errors = lh.fit(x[:, :1], errors, z, k=k).moran(_DRAWS, seed, residuals="ols")
    rows = [
        ("A", name, p <= _LEVEL, calibrated <= _LEVEL)
        for name, p, calibrated in tests[["p", "p_calibrated"]].itertuples()
    ]
    conditional = fit.intervals(method="conditional")
    covered = ((conditional["lower"] <= beta.ravel()) & (beta.ravel() <= conditional["upper"])).groupby("term").mean()
    rows += [("B", f"coverage of {term}", share, np.nan) for term, share in covered.items()]
    if scenario.startswith("stationary"):
        zero = conditional.xs("x2", level="term")
        rows += [("B", f"zero x2 rejected by {name}", (zero[name] < _LEVEL).mean(), np.nan) for name in "pq"]
    for name, test in (("residuals", moran), ("errors", of_errors)):
        rows += [("C", f"Moran's I of the {name}", test.statistic, np.nan)]
        rows += [("C", f"Moran test of the {name}", test.p <= _LEVEL, test.p_calibrated <= _LEVEL)]
    rows += [("C", "LISA of the residuals", (lisa["p"] <= _LEVEL).mean(), (lisa["p_calibrated"] <= _LEVEL).mean())]
    return [{"panel": panel, "figure": name, "paper": float(a), "calibrated": float(b)} for panel, name, a, b in rows]


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    table = with_errors(records.groupby(["panel", "scenario", "figure"], sort=False)[["paper", "calibrated"]])
    null = table.xs(NULL, level="scenario").dropna(subset="calibrated").droplevel("panel")
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    ax.axvspan(0.03, 0.07, color="0.9")
    for name, color, marker in zip(("calibrated", "paper"), COLORS, "os", strict=False):
        ax.plot(null[name], null.index, marker, color=color, label=name)
    ax.set(xlabel="rejections of a true null at level 0.05", ylim=(len(null) - 0.5, -0.5), xlim=(-0.005, 1.1))
    ax.set_xscale("symlog", linthresh=0.1)
    ax.set_xticks([0, 0.05, 0.1, 0.3, 1], ["0", "0.05", "0.1", "0.3", "1"])
    ax.legend(frameon=False)
    return {f"panel_{panel}": table.loc[panel] for panel in "ABC"}, figure


STUDY = Study("calibration", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
