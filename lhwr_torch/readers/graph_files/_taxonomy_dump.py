"""The file ``nodes.dmp`` of the NCBI taxonomy: each taxon's number, its parent's, its rank, and more."""

import re
from pathlib import Path

import pandas as pd

from ..graphs._edge_list import EdgeList, Origin
from ..graphs._tables import from_table

_TAXON = re.compile(r"\s*(\d+)\s*\|\s*(\d+)\s*\|\s*[^\d\s|]")


def is_taxonomy_dump(head: str) -> bool:
    return re.match(r"\d+(\t\|\t| +\| +[^\n]*\|[ \t]*\n)", head) is not None


def read_taxonomy_dump(text: str, path: Path, origin: Origin) -> EdgeList:
    rows = {}
    for number, line in enumerate(text.split("\n"), 1):
        taxon = _TAXON.match(line)
        if taxon:
            child, parent = taxon.groups()
            rows[number] = (child, "" if parent == child else parent)  # the root is its own parent
        elif line.strip() and not line.startswith("#"):
            raise ValueError(
                f"{path} looks like an NCBI taxonomy dump, but line {number} does not give a taxon, its parent and "
                "its rank. Of the dump's files, pass nodes.dmp."
            )
    table = pd.DataFrame(list(rows.values()), list(rows), ["child", "parent"])
    return from_table(table, origin).noting(f"{path.name} was read as the nodes of an NCBI taxonomy.")
