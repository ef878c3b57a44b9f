"""Turn the content of a file of format 1, which release 0.1.0 wrote, into that of format 2.

Format 1 held records: the name of a class of that release, and its fields by name.
"""

from typing import Any

from ...representation._embedding import restored_embedding
from ._conversion import Saved


def record(name: str, fields: Saved) -> Any:
    """Embeddings can be nested in ``info``, so they are built at once. Other records wait for ``migrated``."""
    if name == "Embedding":
        return restored_embedding(fields)
    if name == "LocationCovariance":
        return {"factor": fields["_factor"], "blocks": fields["_blocks"], "draws": fields["_draws"]}
    return fields


def migrated(content: Saved) -> Saved:
    if content["kind"] == "embedding":
        return content
    rows = {"x": content["x"], "y": content["y"], "response": content["response"]}
    # Release 0.1.0 drew this conclusion from the bandwidth alone.
    notes = [note.replace(": the coefficients may be constant.", ".") for note in content["notes"]]
    if (workflow := content["workflow"]) is not None:
        workflow = workflow | {"recipe": workflow["recipe"] | {"family": "gaussian", "row_values": {}}}
    return {
        "kind": "fit",
        "rows": rows | content["design"] | dict.fromkeys(["formula", "offset", "weights", "classes"]),
        "locations": content["locations"] | {"columns": None},
        "settings": content["settings"] | {"reference_labels": None, "estimator": "local"},
        "choices": {
            "bandwidth": content["bandwidth"],
            "candidates": content["candidates"],
            "notes": notes,
            "caveats": [],
        },
        "workflow": workflow,
    }
