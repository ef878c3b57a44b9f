"""The paper's illustration: GDP growth across economic peers. Data: World Bank, World Development Indicators."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.study import output_folder, parser, write

INDICATORS = {
    "gdp_growth": "NY.GDP.MKTP.KD.ZG",
    "gdp_pc_const": "NY.GDP.PCAP.KD",
    "trade_open": "NE.TRD.GNFS.ZS",
    "unemployment": "SL.UEM.TOTL.ZS",
    "internet_users": "IT.NET.USER.ZS",
    # These only define the paper's sample of complete cases.
    "population": "SP.POP.TOTL",
    "inflation": "FP.CPI.TOTL.ZG",
    "fdi_gdp": "BX.KLT.DINV.WD.GD.ZS",
}
_YEAR, _GRID = 2024, range(20, 121, 10)
# The authors' constants for log income and for trade, which differ slightly from this sample's own.
_CENTER, _SCALE = (8.8071974413888245, 91.8784599801564923), (1.4524958189486741, 58.61309742190344)


def download() -> pd.DataFrame:
    import wbgapi

    economies = {row["id"]: row for row in wbgapi.fetch("country") if row["region"]["id"] != "NA"}
    table = pd.DataFrame.from_dict(economies, "index")[["latitude", "longitude"]].apply(pd.to_numeric, errors="coerce")
    for name, code in INDICATORS.items():
        rows = wbgapi.fetch(f"country/all/indicator/{code}", {"date": _YEAR})
        table[name] = pd.Series({row["countryiso3code"]: row["value"] for row in rows}, dtype=float)
    return table.rename_axis("iso3")


def analyse(table: pd.DataFrame, quick: bool, seed: int, jobs: int) -> tuple[dict[str, pd.DataFrame], Figure]:
    X, y = table[["unemployment", "internet_users"]], table["gdp_growth"]
    X = (X - X.mean()) / X.std()
    z = lh.geometry.lift((np.column_stack([np.log(table["gdp_pc_const"]), table["trade_open"]]) - _CENTER) / _SCALE)
    fit, capitals = lh.fit(X, y, z, k=_GRID), {"gwr": (table[["latitude", "longitude"]], "great_circle")}
    figures = {"n": len(y), "k": fit.k, **vars(fit.stats), **fit.coef.median().add_prefix("median ")}
    figures |= {
        f"{name} condition number": fit.collinearity()["condition_number"].agg(name) for name in ("median", "max")
    }
    figures["largest VIF"] = fit.collinearity().iloc[:, 1:].max(axis=None)
    counts = {
        method: (fit.intervals(method=method)[["p", "q"]] < 0.05).groupby("term").sum()
        for method in ("conditional", "total")
    }
    morans = {of: vars(fit.moran(seed=seed, residuals=of)) for of in ("local", "ols")}
    tables = {
        "fit": pd.Series(figures).to_frame("value"),
        "significant": pd.concat(counts),
        "f_tests": fit.f_tests(seed=seed),
        "moran": pd.DataFrame(morans).T.drop(columns="reason"),
        "lisa": fit.lisa(seed=seed).query("p <= 0.05 or p_calibrated <= 0.05"),
        "comparison": lh.compare(
            X, y, z, others=capitals, k=_GRID, folds=3 if quick else "loo", seed=seed, n_jobs=jobs
        ),
    }
    figure = Figure(figsize=(15, 10), layout="constrained")
    axes = figure.subplot_mosaic("AAB;CDE", height_ratios=[2, 3])
    lh.plot.hyperboloid(z, y, ax=axes["A"])
    lh.plot.disk(z, values=y, ax=axes["B"])
    for name, term in zip("CD", X, strict=True):
        lh.plot.coefficients(fit, term, method="conditional", ax=axes[name])
    lh.plot.lisa(fit, seed=seed, ax=axes["E"])
    return tables, figure


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser("The World Development Indicators of 2024.")
    options.add_argument(
        "--data", type=Path, help=f"a CSV file with iso3, latitude, longitude, {', '.join(INDICATORS)}"
    )
    chosen = options.parse_args(arguments)
    folder = output_folder(chosen, "wdi")
    path = chosen.data or folder / "downloaded.csv"
    if chosen.data is None and not path.exists():
        download().to_csv(path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    table = pd.read_csv(path, index_col="iso3")
    table = table[table["year"] == _YEAR] if "year" in table else table
    complete = table[[*INDICATORS, "latitude", "longitude"]].dropna()
    print(f"{len(complete)} of {len(table)} economies are complete.\n")
    write(folder, *analyse(complete, chosen.quick, chosen.seed, chosen.jobs))


if __name__ == "__main__":
    main()
