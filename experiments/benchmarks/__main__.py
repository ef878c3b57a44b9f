"""Run the benchmarks one after another. Leave the machine otherwise idle."""

import json
from collections.abc import Sequence

from experiments.benchmarks import (
    families,
    field,
    links,
    network,
    real_jobs,
    regression,
    search,
    training,
    tree_fits,
    trees,
    wordnet,
)
from experiments.study import output_folder, parser

BENCHMARKS = {
    "mgwr": regression.against_mgwr,
    "families": families.against_mgwr,
    "scaling": regression.scaling,
    "search": search.against_exact,
    "million": search.million,
    "backward": regression.backward,
    "compiling": regression.compiling,
    "multiscale": field.against_multiscale,
    "gpboost": field.against_gpboost,
    "field_exact": field.against_exact,
    "field_scaling": field.scaling,
    "mammals": wordnet.mammals,
    "nouns": wordnet.nouns,
    "links": links.graphs,
    "trees": trees.dated_trees,
    "tree_fits": tree_fits.tree_fits,
    "real_jobs": real_jobs.real_jobs,
    "main_job": network.main_job,
    "field_on_links": network.field_on_links,
    "link_steps": training.link_steps,
    "batches": training.batches,
    "influence": training.influence,
}


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser("Speed, memory and quality beside mgwr and gensim.", seeded=False)
    options.add_argument("--only", nargs="+", choices=list(BENCHMARKS), default=list(BENCHMARKS))
    chosen = options.parse_args(arguments)
    for name in chosen.only:
        results = BENCHMARKS[name](chosen.quick)
        (output_folder(chosen, "benchmarks") / f"{name}.json").write_text(json.dumps(results, indent=2))
        print(name, *(f"  {key:<40}{value:.6g}" for key, value in results.items()), sep="\n", flush=True)


if __name__ == "__main__":
    main()
