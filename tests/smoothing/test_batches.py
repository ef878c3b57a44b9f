import numpy as np
import pytest
import torch

import lhwr_torch as lh
from lhwr_torch.smoothing._smoother import Smoother
from tests import examples

BATCH = [7, 0, 7, 39, -3]


@pytest.mark.parametrize("leave_one_out", [False, True])
@pytest.mark.parametrize("options", [{"k": 12}, {"radius": 2.5, "degree": 1}, {"k": 12, "metric": "tangent"}])
def test_a_minibatch_has_the_values_and_gradients_of_those_rows(options, leave_one_out):
    layer, (x, y, z) = lh.LHWR(**options), examples.tensors()
    z.requires_grad_()
    whole = layer(x, y, z, leave_one_out=leave_one_out)[BATCH]
    batch = layer(x, y, z, leave_one_out=leave_one_out, rows=BATCH)
    torch.testing.assert_close(batch, whole)
    torch.testing.assert_close(*(torch.autograd.grad(part.square().sum(), z) for part in (batch, whole)))


def test_rows_come_in_any_form_and_work_under_vmap():
    layer, (x, y, z) = lh.LHWR(k=12, metric="precomputed"), examples.tensors()
    distances = lh.geometry.cdist(z)
    whole = layer(x, y, distances, leave_one_out=True)
    for rows in (np.array([3, 1]), torch.tensor([3], dtype=torch.int32), y > 1, slice(2, 9, 3), range(4), []):
        torch.testing.assert_close(layer(x, y, distances, leave_one_out=True, rows=rows), whole[rows])
    batches = torch.tensor([[0, 5], [9, 2]])
    mapped = torch.func.vmap(lambda rows: lh.LHWR(k=12)(x, y, z, leave_one_out=True, rows=rows))(batches)
    torch.testing.assert_close(mapped, whole[batches])


def test_only_the_batch_is_fitted(monkeypatch):
    fitted, original = [], Smoother.local_fits
    monkeypatch.setattr(
        Smoother,
        "local_fits",
        lambda self, near, *rest, **named: fitted.append(len(near.targets)) or original(self, near, *rest, **named),
    )
    lh.LHWR(k=12)(*examples.tensors(), leave_one_out=True, rows=BATCH)
    assert fitted == [len(BATCH)]


@pytest.mark.parametrize("rows", [[40], [0.5], [[1]], [True], 3])
def test_bad_rows_are_refused(rows):
    with pytest.raises(ValueError, match="row numbers from 0 to 39"):
        lh.LHWR(k=12)(*examples.tensors(), rows=rows)
