"""Every study and benchmark in its quick mode."""

import importlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlparse

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from experiments import confounding, flat_limit, jumps, paper, planted, real_data, real_families, wdi
from experiments.benchmarks.__main__ import BENCHMARKS
from experiments.benchmarks.__main__ import main as benchmark
from tests.experiments import findings

pytestmark = pytest.mark.slow


def check_output(folder):
    pixels = imread(folder / "figure.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.3).sum() > 30, "Axes are grey, so a figure without colour shows no data."
    check = getattr(findings, folder.name.removesuffix("-quick"))
    check({path.stem: pd.read_csv(path) for path in folder.glob("*.csv")})


@pytest.fixture
def world_bank(monkeypatch):
    """A local stand-in for the World Bank's API: 60 economies, one with a gap, and one aggregate."""
    rng, codes = np.random.default_rng(0), [f"C{i:02}" for i in range(60)]
    places = [
        {"id": code, "region": {"id": "ECS"}, "latitude": str(i), "longitude": str(7 * i % 90)}
        for i, code in enumerate(codes)
    ]
    places.append({"id": "WLD", "region": {"id": "NA"}, "latitude": "", "longitude": ""})

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            values = [None, *(20 + 100 * rng.random(60))]
            rows = [
                {"countryiso3code": code, "value": value} for code, value in zip([*codes, "WLD"], values, strict=True)
            ]
            rows = rows if "indicator" in urlparse(self.path).path else places
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps([{"page": 1, "pages": 1, "per_page": 1000, "total": len(rows)}, rows]).encode())

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr("wbgapi.endpoint", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield
        server.shutdown()


def test_one_command_runs_every_study_of_the_paper(tmp_path, world_bank, capsys):
    paper.main(["--quick", "--out", str(tmp_path), "--jobs", "1"])
    assert "59 of 60 economies are complete" in capsys.readouterr().out
    assert len(list(tmp_path.iterdir())) == 6
    for folder in tmp_path.iterdir():
        check_output(folder)


def test_the_wdi_study_reads_a_file(tmp_path, data):
    wdi.main(["--quick", "--out", str(tmp_path), "--jobs", "1", "--data", str(data / "wdi" / "wdi.csv")])
    assert pd.read_csv(tmp_path / "wdi-quick" / "fit.csv", index_col=0)["value"][["n", "k"]].tolist() == [141, 40]


@pytest.mark.parametrize(
    "name",
    [
        "coverage",
        "families",
        "ordinary_data",
        "joint_errors",
        "link_models",
        "hidden_links",
        "redrawn_graphs",
        "supervision",
        "given_points",
        "influence",
        "reused_responses",
    ],
)
def test_the_studies_of_coverage_run(tmp_path, name):
    importlib.import_module(f"experiments.{name}").STUDY.main(["--quick", "--out", str(tmp_path), "--jobs", "1"])
    check_output(tmp_path / f"{name}-quick")


def test_the_study_of_real_data_runs(tmp_path, data):
    real_data.STUDY.main(["--quick", "--out", str(tmp_path), "--jobs", "1"])
    check_output(tmp_path / "real_data-quick")


@pytest.mark.parametrize(
    "study", [planted.STUDY, confounding.STUDY, jumps.STUDY, real_families.STUDY], ids=lambda study: study.name
)
def test_the_other_studies_on_real_graphs_run(tmp_path, data, study):
    study.main(["--quick", "--out", str(tmp_path), "--jobs", "1"])
    check_output(tmp_path / f"{study.name}-quick")


def test_an_interrupted_study_resumes_with_the_same_result(tmp_path):
    log = tmp_path / "records.jsonl"
    whole = flat_limit.STUDY.run(log, quick=True, seed=0, jobs=1)
    log.write_bytes(log.read_bytes()[:-20])
    pd.testing.assert_frame_equal(flat_limit.STUDY.run(log, quick=True, seed=0, jobs=1), whole)
    assert len(log.read_text().splitlines()) == 2


@pytest.mark.parametrize("name", [name for name in BENCHMARKS if name not in ("compiling", "real_jobs")])
def test_the_benchmarks_run(tmp_path, monkeypatch, name):
    if name != "backward":  # One of them shows that new processes work; each costs seconds of imports.
        for module in ("regression", "families", "search", "links", "wordnet", "network", "field", "tree_fits"):
            monkeypatch.setattr(f"experiments.benchmarks.{module}.isolated", lambda run, *given: run(*given))
    benchmark(["--quick", "--out", str(tmp_path), "--only", name])
    results = json.loads((tmp_path / "benchmarks-quick" / f"{name}.json").read_text())
    assert all(0 <= value < np.inf for value in results.values()), results
    if name in findings.BENCHMARKS:  # the others only measure time
        assert findings.BENCHMARKS[name](results), results
