"""The real data sets, from the folder that LHWR_DATA names. docs/evidence.md says where each comes from."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import pandas as pd

# By folder: the response and the predictors.
MODELS = {
    "animal_traits": ("log_brain", ["log_body"]),
    "vertebrate_bmr": ("lnBMR", ["lnMass"]),
    "lizards": ("temperature", ["alt_km"]),
    "alien_mammals": ("log_gestation", ["log_mass"]),
    "offspring_size": ("yi", ["amniote", "wild"]),
    "mammal_viruses": ("log_viruses", ["log_citations", "log_mass"]),
    "world_trade": ("gdp_growth", ["unemployment", "internet_users"]),
    "twitch_ptbr": ("log_views", ["years", "mature"]),
    "airports": ("log_route_km", ["log_degree", "abs_lat"]),
    "wikipedia": ("log_traffic", ["log_nouns"]),
    "coauthors": ("log_top5", ["log_papers", "career_decades", "mean_team", "macro_share"]),
    "county_moves": ("log_income", ["bachelor", "unemployment", "log_population"]),
    "host_virus": ("log_disease_papers", ["log_papers", "log_mass", "log_range"]),
}
TREES = tuple(MODELS)[:6]
_DERIVED = {
    "animal_traits": "log_brain = log(brain_mass_kg)\nlog_body = log(brain_body_mass_kg)",
    "alien_mammals": "log_gestation = log(gestaLen)\nlog_mass = log(adultMass)",
    "offspring_size": "amniote = amniotes == 'yes'\nwild = environment == 'wild'",
    "mammal_viruses": "log_viruses = log(viruses)",
}


class RealSet(NamedTuple):
    X: pd.DataFrame
    y: pd.Series
    source: Any  # what the embedder gets
    graph: nx.Graph  # undirected; a dated tree's edges have a length


def data_folder() -> Path:
    folder = Path(os.environ.get("LHWR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        raise SystemExit(f"{folder} does not exist. Point LHWR_DATA at the folder of the public data sets.")
    return folder


def load(name: str, model: Sequence[Any] | None = None) -> RealSet:
    """The complete rows whose node is in the graph, in the file's order. A ``model`` is like those of ``MODELS``."""
    folder, (response, predictors) = data_folder() / name, model or MODELS[name]
    table = pd.read_csv(folder / "nodes.csv", index_col="node")
    table = table.eval(_DERIVED[name]) if name in _DERIVED else table
    if trees := list(folder.glob("*.nwk")):
        from lhwr_embeddings import read_tree

        source = read_tree(trees[0])
        graph = source.to_undirected()
    else:
        source = pd.read_csv(folder / "edges.csv")
        graph = nx.from_pandas_edgelist(source)
    table = table[table.index.isin(list(graph))].dropna(subset=[response, *predictors])
    return RealSet(table[predictors].astype(float), table[response], source, graph)
