import os
import shutil
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import pytest

import lhwr_torch as lh
from lhwr_torch.cli import _analysis, _outputs, _study
from lhwr_torch.support._atomic import staged
from tests import examples

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIT = ["fit", "nodes.csv", "--formula", "y ~ a", "--features", "u + v", "--k", 20, "--out", "out"]
PREDICT = ["predict", FIXTURES / "format-1.lhwr", FIXTURES / "format-1-rows.csv"]
MODEL = ["--formula", "y ~ a", "--out", "out"]
READERS = [
    *(
        ([command, *arguments, *MODEL], name)
        for command, names in (("fit", _outputs.FIT), ("compare", ["comparison.csv"]))
        for name in names
        for arguments in (
            ["INPUT", "--features", "u"],
            *(["nodes.csv", option, "INPUT"] for option in ("--edges", "--tree", "--embedding")),
        )
    ),
    (["embed", "INPUT", "--out", "out/a.csv"], "a.csv"),
    (["embed", "INPUT", "--tree", "--out", "out/a.nwk"], "a.nwk"),
    (["predict", "INPUT", "nodes.csv", "--out", "out/a"], "a"),
    (["predict", "out", "nodes.csv", "--out", "out/model.lhwr"], "model.lhwr"),
    (["predict", "model", "INPUT", "--out", "out/a"], "a"),
    (["predict", "model", "nodes.csv", "--edges", "INPUT", "--out", "out/a"], "a"),
    (["predict", "model", "nodes.csv", "--tree", "INPUT", "--out", "out/a"], "a"),
    (["fit", "nodes.csv", "--embedding", "out", *MODEL], "model.lhwr"),
]
STOPPED = """
import os, sys
from pathlib import Path
from lhwr_torch.cli._outputs import FIT, ResultFolder
with ResultFolder(Path("out"), FIT).writing() as scratch:
    (scratch / "model.lhwr").write_text("rows")
    os.kill(os.getpid(), int(sys.argv[1]))
"""


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch):
    X, y, graph, z = examples.network(40)
    monkeypatch.chdir(tmp_path)
    X.assign(y=y, node=X.index, u=z[:, 1].numpy(), v=z[:, 2].numpy(), g=X.index % 2).to_csv("nodes.csv", index=False)
    nx.to_pandas_edgelist(graph).to_csv("edges.csv", index=False)
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def no_pictures(monkeypatch):
    """An empty file is quick to make, and may be written over."""
    monkeypatch.setattr(_analysis, "render", lambda *_: "")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_no_command_writes_over_any_of_its_inputs(lhwr, out):
    for arguments, name in READERS:
        (out / name).write_text("mine")
        printed = lhwr(*(out / name if word == "INPUT" else word for word in arguments), code=1)
        assert "the place of the input" in printed, arguments
        assert contents(out) == {name: b"mine"}
        (out / name).unlink()


@pytest.mark.parametrize("path", ["./p.csv", "out/../p.csv", "absent/../p.csv", "soft", "hard", "here/p.csv"])
def test_an_input_is_known_by_any_path_and_also_if_the_command_wrote_it(lhwr, path):
    lhwr(*PREDICT, "--out", "p.csv")
    Path("soft").symlink_to("p.csv")
    Path("here").symlink_to(".")
    os.link("p.csv", "hard")
    assert "the place of the input" in lhwr(*PREDICT[:2], "p.csv", "--out", path, code=1)


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        (
            [*FIT, "--by", "g", "--reference", 0, "--folds", 3, "--influence", "a", "--adjusted", "--jumps"],
            _outputs.FIT,
        ),
        (["demo", "--out", "out"], ["nodes.csv", "edges.csv", "report.html"]),
        (["compare", *FIT[1:]], ["comparison.csv"]),
        ([*PREDICT, "--out", "out/a.csv"], ["a.csv"]),
        (["embed", "edges.csv", "--out", "out/a.csv"], ["a.csv"]),
        (["embed", "edges.csv", "--out", "out/a"], ["a"]),
    ],
)
def test_a_users_file_in_the_way_is_refused_before_any_work(lhwr, out, monkeypatch, arguments, names):
    monkeypatch.setattr(_study, "read_study", None)
    for name in names:
        shutil.copy("edges.csv", out / name)
        assert "would be lost" in lhwr(*arguments, code=1)
        assert contents(out) == {name: Path("edges.csv").read_bytes()}
        (out / name).unlink()


def test_a_users_files_with_the_names_of_optional_results_stay(lhwr, out, no_pictures):
    mine = {"groups.csv": b"group,term,estimate\n", "cross_fit.csv": b"", "influence.csv": b"source,target,influence\n"}
    for name, text in mine.items():
        (out / name).write_bytes(text)
    lhwr(*FIT)
    assert mine.items() < contents(out).items()


@pytest.mark.slow
def test_a_rerun_knows_every_file_of_the_last_run(lhwr, out):
    extras = "--by", "g", "--reference", 0, "--folds", 3, "--influence", "a", "--adjusted"
    lhwr(*FIT[:4], "--edges", "edges.csv", *FIT[6:], *extras)
    assert {name for name, output in _outputs.FIT.items() if output.is_at(out / name)} == set(_outputs.FIT) - {
        "shifts.csv"
    }
    lhwr(*FIT)
    assert set(contents(out)) == {name for name, output in _outputs.FIT.items() if output.option is None}


@pytest.mark.parametrize(
    "arguments",
    [
        ["compare", *FIT[1:], "--folds", 3],
        *([*PREDICT, "--out", f"out/p.csv{suffix}"] for suffix in ("", ".gz", ".zip")),
        *(["embed", "edges.csv", "--uncertainty", "none", "--out", f"out/{name}"] for name in ("a.csv", "a.lhwr")),
    ],
)
def test_each_command_runs_again_into_its_own_output(lhwr, out, arguments):
    lhwr(*arguments)
    (path,) = out.iterdir()
    os.utime(path, (0, 0))
    lhwr(*arguments)
    assert path.stat().st_mtime > 0


def test_the_outputs_of_the_first_release_are_known(out):
    (out / "report.html").write_text(
        '<!doctype html>\n<html lang="en">\n<head>\n<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
    )
    fit, embedding = FIXTURES / "format-1.lhwr", FIXTURES / "format-1" / "embedding.lhwr"
    assert _outputs.FIT["report.html"].is_at(out / "report.html")
    assert _outputs.PREDICTIONS.is_at(FIXTURES / "format-1-predictions.csv")
    assert [_outputs.FIT["model.lhwr"].is_at(path) for path in (fit, embedding)] == [True, False]
    assert [_outputs.EMBEDDING.is_at(path) for path in (fit, embedding)] == [False, True]


@pytest.mark.parametrize("locked", ["summary.json", "groups.csv"])
def test_a_file_that_cannot_be_replaced_leaves_the_whole_old_run(lhwr, out, monkeypatch, no_pictures, locked):
    lhwr(*FIT, "--by", "g")
    before, replace = contents(out), Path.replace

    def unless_locked(source, target):
        if out / locked in (source, target):
            raise PermissionError(13, "In use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unless_locked)
    assert f"{locked} cannot be replaced (In use)" in lhwr(*FIT, "--k", 25, "--folds", 3, code=1)
    assert contents(out) == before


def test_a_replaced_file_keeps_its_mode_and_a_link_stays_a_link(lhwr, out, no_pictures):
    (out / "model.lhwr").symlink_to("../private/model")
    lhwr(*FIT)
    os.link(out / "summary.json", "backup")
    before = Path("backup").read_bytes()
    for name in ("model.lhwr", "coefficients.csv"):
        (out / name).chmod(0o600)
    lhwr(*FIT, "--k", 25)
    assert [stat.S_IMODE((out / name).stat().st_mode) for name in ("model.lhwr", "coefficients.csv")] == [0o600] * 2
    assert (out / "model.lhwr").is_symlink()
    assert lh.load("private/model").k == 25
    assert Path("backup").read_bytes() == before
    (out / "summary.json").chmod(0o444)
    assert "summary.json is read-only" in lhwr(*FIT, code=1)


@pytest.mark.parametrize(("write", "opening"), [(lh.Fit.save, b"PK"), (lh.write_report, b"<!")])
def test_python_keeps_the_mode_and_the_link_too(out, monkeypatch, write, opening):
    monkeypatch.setattr("lhwr_torch.report._page.render", lambda *_: "<!doctype html>")
    fit, file = lh.fit(*examples.table(), k=20), out / "file"
    file.touch(0o600)
    Path("link").symlink_to(file)
    write(fit, "link")
    assert (file.read_bytes()[:2], stat.S_IMODE(file.stat().st_mode)) == (opening, 0o600)
    file.chmod(0o400)
    with pytest.raises(ValueError, match="read-only"):
        write(fit, file)


def test_a_pipe_stays_a_pipe_and_gets_the_table(lhwr):
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    lhwr(*PREDICT, "--out", "pipe")
    with os.fdopen(reader) as file:
        assert file.read() == lhwr(*PREDICT)
    assert Path("pipe").is_fifo()


def test_a_file_that_the_shell_opened_is_added_to(lhwr):
    with Path("log").open("a") as log:
        print("before", file=log, flush=True)
        lhwr(*PREDICT, "--out", f"/dev/fd/{log.fileno()}")
    assert Path("log").read_text() == "before\n" + lhwr(*PREDICT)


@pytest.mark.parametrize(("number", "left"), [(signal.SIGTERM, 0), (signal.SIGKILL, 1)])
def test_what_a_stopped_run_leaves_goes_by_the_next_run(lhwr, out, no_pictures, number, left):
    assert subprocess.run([sys.executable, "-c", STOPPED, str(int(number))]).returncode in (128 + number, -number)
    assert len(list(out.iterdir())) == left
    for folder, name in ((".lhwr-k3_x9q1z", "model.lhwr"), (".lhwr-settings", "mine")):
        (out / folder).mkdir()
        (out / folder / name).touch()
    lhwr(*FIT)
    assert [path.name for path in out.glob(".*")] == [".lhwr-settings"]


def test_runs_at_the_same_time_leave_each_others_scratch_folders(out):
    def write(number):
        with staged(out) as scratch:
            (scratch / str(number)).write_text(str(number))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(40)))
    assert contents(out) == {str(number): str(number).encode() for number in range(40)}
