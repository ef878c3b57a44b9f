import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal, assert_index_equal

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, SupervisedEmbedder
from lhwr_torch.cli import main
from tests import examples

FIXTURES = Path(__file__).parents[1] / "fixtures"
ELSEWHERE = """
import sys, pandas as pd, lhwr_torch as lh
fit, embedding = lh.load(sys.argv[1] + "/fit"), lh.load(sys.argv[1] + "/embedding")
new = pd.DataFrame({"a": [0.5, 2.0]})
pd.to_pickle([fit.intervals(), fit.prediction_intervals(new, embedding)], sys.argv[1] + "/out")
"""


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        entries = {entry: archive.read(entry) for entry in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for entry, content in entries.items():
            archive.writestr(entry, change(content) if entry == name else content)
    return path


@pytest.fixture
def saved(tmp_path):
    lh.fit(*examples.table()).save(tmp_path / "fit")
    return tmp_path / "fit"


@pytest.mark.slow
def test_a_new_process_gives_identical_predictions_and_intervals(tmp_path):
    X, y, graph, _ = examples.network(60)
    known = LorentzEmbedder(seed=0).fit(graph, exclude=[0, 1])
    fit, placed = lh.fit(X[2:], y[2:], known, metric="tangent"), LorentzEmbedder(seed=0).place(known, graph)
    fit.save(tmp_path / "fit")
    placed.save(tmp_path / "embedding")
    subprocess.run([sys.executable, "-c", ELSEWHERE, tmp_path], check=True)
    intervals, predictions = pd.read_pickle(tmp_path / "out")
    assert_frame_equal(intervals, fit.intervals(), check_exact=True)
    assert_frame_equal(predictions, fit.prediction_intervals(pd.DataFrame({"a": [0.5, 2.0]}), placed), check_exact=True)
    assert lh.load(tmp_path / "fit").summary() == fit.summary()


def test_format_1_still_opens(lhwr):
    expected = pd.read_csv(FIXTURES / "format-1-predictions.csv")
    printed = lhwr("predict", FIXTURES / "format-1.lhwr", FIXTURES / "format-1-rows.csv")
    found = pd.read_csv(io.StringIO(printed))
    assert_frame_equal(found.iloc[:, :2], expected.iloc[:, :2])
    assert found.columns.equals(expected.columns)
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.25)  # total intervals are computed anew
    assert lh.load(FIXTURES / "format-1.lhwr").coef.shape == (24, 3)


@pytest.mark.parametrize(
    "nodes",
    [
        pd.Index(["NA", "007", "é"], name="id"),
        pd.Index([1, "1", (2, "b")], tupleize_cols=False),
        pd.to_datetime(["2020-01-01", "2020-01-02", "2021-05-01"], utc=True),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.CategoricalIndex(list("abc")),
    ],
)
def test_node_ids_keep_their_types(tmp_path, nodes):
    embedding = lh.Embedding(examples.tensors(3)[2], nodes, info={"loss": np.float32("inf"), 3: (np.arange(2), None)})
    embedding.save(tmp_path / "e")
    loaded = lh.load(tmp_path / "e")
    assert_index_equal(loaded.nodes, nodes)
    assert torch.equal(loaded.z, embedding.z)
    assert (loaded.info["loss"], loaded.info[3][0].tolist()) == (np.inf, [0, 1])


@pytest.mark.slow
def test_a_loaded_supervised_embedding_places_nodes(tmp_path):
    X, y, graph, _ = examples.network(60)
    embedder = SupervisedEmbedder(LorentzEmbedder(seed=0))
    embedding = embedder.fit(graph, X, y, exclude=[0])
    embedding.save(tmp_path / "e")
    assert torch.equal(embedder.place(lh.load(tmp_path / "e"), graph).z, embedder.place(embedding, graph).z)


def test_a_failed_save_leaves_the_old_file(saved):
    before = saved.read_bytes()
    with pytest.raises(TypeError, match="kernel must be given by name"):
        lh.fit(*examples.table(), k=20, kernel=lambda u: (-u).exp()).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    "change", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b"x,y\n", lambda b: b[:-900] + b"0" * 9 + b[-891:]]
)
def test_a_cut_off_or_foreign_file_is_refused(saved, change):
    saved.write_bytes(change(saved.read_bytes()))
    with pytest.raises(ValueError, match="cut off, damaged, or not a file saved"):
        lh.load(saved)


def test_a_newer_format_is_refused(saved):
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        lh.load(rewritten(saved, "lhwr.json", lambda text: json.dumps(json.loads(text) | {"format": 99})))


def test_loading_runs_neither_a_pickle_nor_a_formula(lhwr, saved, tmp_path):
    pickled, marker = io.BytesIO(), tmp_path / "marker"
    np.save(pickled, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="allow_pickle=False"):
        lh.load(rewritten(saved, "0.npy", lambda _: pickled.getvalue()))
    saved.write_bytes((FIXTURES / "format-1.lhwr").read_bytes())
    rewritten(
        saved, "lhwr.json", lambda text: text.replace(b"y ~ ", f"y ~ I(open('{marker.as_posix()}', 'w')) + ".encode())
    )
    assert "cannot call 'open'" in lhwr("predict", saved, FIXTURES / "format-1-rows.csv", code=1)
    assert not marker.exists()


def entries(value):
    """The keys and the values of each dict in a saved document, as the lists that hold them."""
    if isinstance(value, dict) and "dict" in value:
        yield value["dict"]
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from entries(part)


def damaged_copies(source, path, part=None):
    """Each key is removed in turn, and then given a value of another type and one of another shape."""
    with zipfile.ZipFile(source) as archive:
        document, files = json.loads(archive.read("lhwr.json")), {n: archive.read(n) for n in archive.namelist()}
    np.save(short := io.BytesIO(), np.ones(11))
    for entry in entries(document if part is None else dict(zip(*document["content"]["dict"], strict=True))[part]):
        keys, values = entry
        for i, key in enumerate(keys):
            wrong = [(keys[:i] + keys[i + 1 :], values[:i] + values[i + 1 :])]
            if isinstance(values[i], dict) and values[i].keys() & {"array", "tensor"}:
                array = {"array": ["short"]}
                wrong.append(
                    (keys, [*values[:i], array if "array" in values[i] else {"tensor": [array]}, *values[i + 1 :]])
                )
            wrong.append((keys, [*values[:i], 5 if isinstance(values[i], str) else "text", *values[i + 1 :]]))
            for entry[:] in wrong:
                with zipfile.ZipFile(path, "w") as archive:
                    for name, content in (
                        files | {"lhwr.json": json.dumps(document), "short.npy": short.getvalue()}
                    ).items():
                        archive.writestr(name, content)
                yield key
        entry[:] = keys, values


@pytest.mark.parametrize("options", [{"k": 20, "kernel": "tricube"}, {"estimator": "field"}])
def test_a_missing_or_wrong_key_is_refused_unless_no_number_rests_on_it(tmp_path, options):
    X, y, z = examples.table(40)
    fit = lh.fit(X, y, z, offset=np.linspace(0, 1, 40), **options)
    fit.save(tmp_path / "fit")
    opened, messages = set(), []
    for key in damaged_copies(tmp_path / "fit", tmp_path / "damaged"):
        try:
            assert_frame_equal(lh.load(tmp_path / "damaged").coef, fit.coef)
            opened.add(key)
        except ValueError as error:
            messages.append(str(error))
    assert opened <= {"response", "name"}
    assert len(messages) > 60
    assert all("damaged, or not a file saved" in message and "\n" not in message for message in messages)


def test_the_command_line_gives_one_message_for_a_missing_or_wrong_key(capsys, tmp_path):
    def predicted(model):
        with pytest.raises(SystemExit) as stop:
            main(["predict", str(model), str(FIXTURES / "format-1-rows.csv")])
        return stop.value.code, capsys.readouterr()

    _, whole = predicted(FIXTURES / "format-1.lhwr")
    for key in damaged_copies(FIXTURES / "format-1.lhwr", tmp_path / "damaged", "workflow"):
        code, printed = predicted(tmp_path / "damaged")
        assert (printed.err.count("\n") == 1) if code else (printed.out == whole.out), key
