"""``lhwr fit --influence``: the links on which a term's mean estimate rests most."""

from typing import NamedTuple

import pandas as pd

from ..model._fit import Fit
from ..support._messages import printable, suggestion
from ._study import Study

_PRINTED = 10


class Influence(NamedTuple):
    term: str
    mean: float
    links: pd.DataFrame  # source, target and influence, the largest first

    @classmethod
    def of(cls, study: Study, fit: Fit, term: str) -> "Influence":
        from lhwr_embeddings import link_influence

        changes = link_influence(fit, study.source, term, seed=study.recipe.embedder_options["seed"])
        return cls(term, float(fit.coef[term].mean()), changes.reset_index())

    def text(self) -> str:
        heading = f"How the mean estimate of {self.term}, {self.mean:.4g}, would change without one link"
        table = (
            self.links[:_PRINTED]
            .map(printable)
            .to_string(index=False, formatters={"influence": "{:+.2g}".format}, max_colwidth=40)
        )
        return f"{heading}\n{table}\nThey count only the embedding, and at nodes with few links are rough."


def check_influence(study: Study, terms: pd.Index, term: str) -> None:
    """What can be told before a long training."""
    if study.recipe.kind != "edges":
        raise ValueError(
            f"--influence traces a term to a network's links, so it needs --edges, not --{study.recipe.kind}."
        )
    if study.recipe.embedder_options.get("objective", "auto") not in ("auto", "likelihood"):
        raise ValueError("--influence needs the likelihood of the links. Pass --objective likelihood.")
    if "weighted" in study.recipe.embedder_options:
        raise ValueError("--influence leaves out the links' weights. Run it without --weighted.")
    if term not in terms:
        raise ValueError(f"--influence {term} is none of the model's terms. {suggestion(term, terms)}")
