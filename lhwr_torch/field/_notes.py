"""What the summary says about a field."""

from typing import Annotated

from torch import Tensor

from ..support._notes import Caveat, Risk, SharedNodes

_NEARLY_ALL = 0.9
_LARGE_LAG = 0.1  # on the link scale


def field_notes(is_exact: bool, hat_share: float, shares_nodes: bool, draws: int | None) -> list[str]:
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
    if not is_exact:
        notes.append(
            "The table is large, so the scales come from samples of the rows, and each "
            "estimate uses distant rows only through the broad shape of the fields."
        )
    if draws is not None:
        notes.append(f"The representation term rests on {draws} draws from the locations' covariance.")
    return notes


def unsettled_notes(lag: Annotated[Tensor, "n"]) -> list[str]:
    """``lag`` is what another step would change in each row's ``x' beta``."""
    if count := int((lag.abs() > _LARGE_LAG).sum()):
        problem = f"The field's iterations did not settle at {count} row(s), so the estimates there are unreliable."
        return [
            Caveat(Risk.ESTIMATES, problem, "Look for extreme responses or predictors, and take logs of the latter.")
        ]
    return []
