"""What the summary says about a field."""

from ..kriging._layout import is_exact
from ..support._notes import Risk, SharedNodes

_NEARLY_ALL = 0.9


def field_notes(rows: int, hat_share: float, shares_nodes: bool, draws: int | None) -> list[str]:
    """``hat_share`` is the mean weight of a row in its own fit. ``draws`` stand for the locations' covariance."""
    notes: list[str] = []
    if shares_nodes:
        notes.append(
            SharedNodes(
                Risk.COVERAGE,
                "Some rows share a node. What they have in common beyond the fields counts as the node's own "
                "coefficient.",
                "If it is a shared error, pass errors='cluster' (--errors cluster) for the intervals.",
            )
        )
    if hat_share > _NEARLY_ALL:
        notes.append(
            "Even close neighbours differ, and these locations cannot tell that from noise. The intercept takes "
            "nearly all of it, so judge the fit by its left-out error, not by R2, sigma2 or AICc."
        )
    if not is_exact(rows):
        notes.append(
            "The table is large, so the scales come from samples of the rows, and each "
            "estimate uses distant rows only through the broad shape of the fields."
        )
    if draws is not None:
        notes.append(f"The representation term rests on {draws} draws from the locations' covariance.")
    return notes
