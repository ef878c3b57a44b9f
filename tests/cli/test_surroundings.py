import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from lhwr_torch.support._messages import warn
from tests import examples

RED = "\x1b[31m\x9b"
SHOWN = r"\x1b[31m\x9b"
FIT = ["fit", "nodes.csv", "--features", "u + v", "--k", "20", "--out", "out"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    X, y, z = examples.table(40)
    monkeypatch.chdir(tmp_path)
    labels = {"node": [f"{RED}{i}" for i in range(40)], "g": np.where(np.arange(40) % 2, "plain", f"z{RED}")}
    X.assign(y=y, u=z[:, 1].numpy(), v=z[:, 2].numpy(), **labels).to_csv("nodes.csv", index=False)
    return pd.read_csv("nodes.csv")


def is_shown_as_text(text):
    return SHOWN in text and text.replace("\n", "").isprintable()


@pytest.mark.pictures
@pytest.mark.filterwarnings("error:Glyph")
def test_the_command_line_shows_control_characters_as_text_and_its_tables_keep_them(lhwr, table, tmp_path):
    assert is_shown_as_text(lhwr(*FIT, "--formula", "y ~ a + g", "--id", "node", "--by", "g"))
    assert is_shown_as_text(lhwr("predict", "out", "nodes.csv"))
    assert is_shown_as_text(lhwr("predict", "out", f"{RED}.csv", code=1))
    assert RED not in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert pd.read_csv("out/coefficients.csv")["node"].unique().tolist() == table["node"].tolist()


def test_a_summary_and_a_warning_show_control_characters_as_text():
    X, y, z = examples.table(40)
    summary = lh.fit(X.rename(columns={"a": RED}), y, z, k=20).summary()
    assert summary == lh.fit(X.rename(columns={"a": SHOWN}), y, z, k=20).summary()
    with pytest.warns(UserWarning, match="Column") as caught:
        warn(f"Column {RED}")
    assert is_shown_as_text(str(caught[0].message))


@pytest.mark.slow
def test_a_missing_backend_and_latex_in_the_users_settings_stop_no_figure(tmp_path):
    program = (
        "import os, sys, lhwr_torch as lh; from lhwr_torch.cli._commands import app\n"
        "app(sys.argv[1:], standalone_mode=False)\n"
        "import matplotlib; matplotlib.rcParams.update({'backend': 'module://absent', 'text.usetex': False})\n"
        "print(os.environ['MPLBACKEND'], len(lh.plot.error_parts(lh.load('out')).patches) > 0)"
    )
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\n")
    arguments = [sys.executable, "-c", program, *FIT, "--formula", "y ~ a"]
    printed = subprocess.check_output(arguments, env=os.environ | {"MPLBACKEND": "absent_inline"}, text=True)
    assert printed.endswith("absent_inline True\n")
    assert "data:image/png" in (tmp_path / "out" / "report.html").read_text("utf-8")
