"""Run a study's cases in parallel, keep each result as it arrives, and write its tables and figure."""

import argparse
import json
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track

COLORS = ("#0072B2", "#E69F00", "#009E73", "#000000")

Case = dict[str, Any]
Records = list[dict[str, Any]]


@dataclass(frozen=True)
class Study:
    """``replicate(rng, **case)`` gives records. A case's generator depends on that case and the seed alone."""

    name: str
    cases: Callable[[bool], Iterable[Case]]  # of the quick mode, or of the full one
    replicate: Callable[..., Records]
    report: Callable[[pd.DataFrame], tuple[dict[str, pd.DataFrame], Figure]]

    def main(self, arguments: Sequence[str] | None = None) -> None:
        options = parser(f"The study {self.name!r}.").parse_args(arguments)
        folder = output_folder(options, self.name)
        records = self.run(folder / f"records-{options.seed}.jsonl", options.quick, options.seed, options.jobs)
        write(folder, *self.report(records))

    def run(self, log: Path, quick: bool, seed: int, jobs: int) -> pd.DataFrame:
        cases = {json.dumps(case, sort_keys=True): case for case in self.cases(quick)}
        done = _finished(log)
        waiting = [delayed(_run)(self.replicate, key, case, seed) for key, case in cases.items() if key not in done]
        console = Console(stderr=True)
        results = Parallel(jobs, return_as="generator")(waiting)
        with log.open("a", encoding="utf-8") as file:
            for key, records in track(
                results, self.name, len(waiting), console=console, disable=not console.is_terminal
            ):
                done[key] = records
                print(json.dumps([key, records]), file=file, flush=True)
        return pd.DataFrame([case | record for key, case in cases.items() for record in done[key]])


def parser(description: str, seeded: bool = True) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a few small cases, to see that the study runs")
    result.add_argument("--out", type=Path, default=Path("results"), help="the folder; a study resumes from it")
    if seeded:
        result.add_argument("--jobs", type=int, default=-1, help="processes; all cores by default")
        result.add_argument("--seed", type=int, default=0)
    return result


def output_folder(options: argparse.Namespace, name: str) -> Path:
    folder = options.out / (f"{name}-quick" if options.quick else name)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def write(folder: Path, tables: dict[str, pd.DataFrame], figure: Figure) -> None:
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv")
        print(f"{name}\n{table.to_string(float_format='{:.4g}'.format)}\n")
    figure.savefig(folder / "figure.png", dpi=130)
    print(f"Wrote the tables and figure.png to {folder}")


def with_errors(groups: Any) -> pd.DataFrame:
    """Each column's mean, followed by its Monte Carlo standard error."""
    means, errors = groups.mean(), groups.sem()
    return pd.concat([part for name in means for part in (means[name], errors[name].rename(f"{name}_mcse"))], axis=1)


def dot_figure(values: pd.Series, name: str, aim: float, errors: pd.Series | None = None) -> Figure:
    """A dot for each cell of a table, and a line at the ``aim``."""
    figure = Figure(figsize=(7.5, 1 + 0.3 * len(values)), layout="constrained")
    ax, labels = figure.subplots(), [", ".join(map(str, key)) for key in values.index]
    ax.axvline(aim, color="0.6")
    ax.errorbar(values, labels, xerr=None if errors is None else 2 * errors.fillna(0), fmt="o", color=COLORS[0])
    ax.set(xlabel=name if errors is None else f"{name}, with two Monte Carlo errors", ylim=(len(values) - 0.5, -0.5))
    return figure


def _finished(log: Path) -> dict[str, Records]:
    """What an earlier run completed. A line that an interruption cut short is removed."""
    if not log.exists():
        return {}
    content = log.read_bytes()
    whole = content[: content.rfind(b"\n") + 1]
    with log.open("r+b") as file:
        file.truncate(len(whole))
    return dict(json.loads(line) for line in whole.splitlines())


def _run(replicate: Callable[..., Records], key: str, case: Case, seed: int) -> tuple[str, Records]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the studies meet isolated nodes and leakage on purpose
        records = replicate(np.random.default_rng([seed, zlib.crc32(key.encode())]), **case)
    return key, json.loads(json.dumps(records, default=lambda value: value.tolist()))
