"""Products of plane rotations, of which both kinds of contrast are made."""

from typing import Annotated

from numpy import ndarray

from ...support._compiled import compiled


@compiled()
def rotated(
    rotations: Annotated[ndarray, "count 4"], values: Annotated[ndarray, "r B"], is_transposed: bool
) -> ndarray:
    """In place. A rotation is two rows, a cosine and a sine."""
    for step in range(len(rotations)):
        first, second, cosine, sine = rotations[len(rotations) - 1 - step if is_transposed else step]
        rotate(values, int(first), int(second), cosine, -sine if is_transposed else sine)
    return values


@compiled(inline="always")
def rotate(values: ndarray, first: int, second: int, cosine: float, sine: float) -> None:
    for column in range(values.shape[1]):
        a, b = values[first, column], values[second, column]
        values[first, column], values[second, column] = cosine * a + sine * b, cosine * b - sine * a
