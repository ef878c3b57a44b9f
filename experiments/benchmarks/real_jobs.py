"""What a user waits for on real networks."""

import subprocess
import sys
from tempfile import TemporaryDirectory
from typing import Any

import lhwr_torch as lh
from experiments.benchmarks.measuring import isolated, timed
from experiments.real_sets import MODELS, data_folder, load
from lhwr_embeddings import LorentzEmbedder

_RUN_COMMAND = "import sys; from lhwr_torch.cli import main; sys.exit(main())"


def embedding(name: str) -> dict[str, Any]:
    edges = load(name).source
    LorentzEmbedder(dim="auto", seed=0).fit(edges[:300])
    return {"s": timed(lambda: LorentzEmbedder(dim="auto", seed=0).fit(edges).covariance)[0]}


def field(name: str) -> dict[str, Any]:
    X, y, edges, _ = load(name)
    places = LorentzEmbedder(dim="auto", seed=0).fit(edges)
    fitting, fit = timed(lambda: lh.fit(X, y, places, estimator="field"))
    times = {"fit_s": fitting, "intervals_s": timed(fit.intervals)[0], "variation_s": timed(fit.variation)[0]}
    return times | {"s": sum(times.values())}


def command(name: str, *options: str) -> float:
    """Seconds from the start of Python to the report."""
    folder, (response, predictors) = data_folder() / name, MODELS[name]
    with TemporaryDirectory() as out:
        arguments = ["fit", folder / "nodes.csv", "--id", "node", "--edges", folder / "edges.csv", "--out", out]
        arguments += ["--formula", f"{response} ~ {' + '.join(predictors)}", "--estimator", "field", *options]
        line = [sys.executable, "-c", _RUN_COMMAND, *map(str, arguments)]
        return timed(lambda: subprocess.run(line, check=True, capture_output=True))[0]


def real_jobs(quick: bool) -> dict[str, Any]:
    embedded, fitted, reported = ("twitch_ptbr", "airports", "coauthors"), "airports", "twitch_ptbr"
    if quick:
        embedded, fitted, reported = ("world_trade",), "world_trade", "world_trade"
    results = {f"embedding_{name}_s": isolated(embedding, name)["s"] for name in embedded}
    results |= {f"field_{key}": value for key, value in isolated(field, fitted).items()}
    return results | {
        "command_s": command(reported, "--dim", "auto"),
        "no_embedding_s": command(reported, "--no-embedding"),
    }
