import numpy as np
import pytest
import torch

import lhwr_torch as lh
from lhwr_torch.local._smoother import Smoother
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


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64, torch.float32])
def test_a_mask_of_numbers_is_refused_and_the_advice_gives_its_rows(dtype):
    layer, (x, y, z) = lh.LHWR(k=12), examples.tensors()
    mask = (y > 1).to(dtype)
    for rows in (mask, mask.numpy(), mask.tolist()):
        with pytest.raises(ValueError, match=r"If it is a mask, pass rows.bool\(\)"):
            layer(x, y, z, rows=rows)
    torch.testing.assert_close(layer(x, y, z, rows=mask.bool()), layer(x, y, z)[y > 1])
    torch.testing.assert_close(layer(x, y, z, rows=[0, 1, 0]), layer(x, y, z)[[0, 1, 0]])


@pytest.mark.parametrize(("name", "length"), [("index", 40), ("at", 40), ("at", 30)])
def test_a_mask_of_nodes_or_rows_is_not_taken_for_node_numbers(name, length):
    x, y, z = examples.tensors()
    covariance = lh.LocationCovariance.from_blocks(examples.random_blocks(40))
    numbers = {"index": torch.arange(30), name: (y[:length] > 1).byte()}
    with pytest.raises(ValueError, match=f"{name} holds {length} values.*If it is a mask"):
        lh.representation_covariance(lh.LHWR(k=12), x[:30], y[:30], z, covariance, **numbers)
