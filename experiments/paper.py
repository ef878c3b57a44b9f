"""Regenerate every table and figure of the paper. ``--data`` goes to the WDI study, and other options to all."""

import argparse
from collections.abc import Sequence

from experiments import calibration, flat_limit, generated_target, geometries, rates, wdi


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the WDI table; without it the data are downloaded")
    chosen, others = parser.parse_known_args(arguments)
    wdi.main(others + (["--data", chosen.data] if chosen.data else []))
    for module in (geometries, rates, flat_limit, generated_target, calibration):
        module.STUDY.main(others)


if __name__ == "__main__":
    main()
