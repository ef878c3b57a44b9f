import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["fit"], "Missing argument"), (["embed", "edges.csv"], "Missing option"), (["fitt"], "No such command")],
)
def test_an_incomplete_command_gets_a_usage_error(lhwr, arguments, message):
    assert message in lhwr(*arguments, code=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--help"], "Usage"), (["fit", "--help"], "--formula"), (["fit", "--formla"], "formula")],
)
def test_help_and_usage_errors_load_no_torch(arguments, message):
    program = "import sys; sys.modules.update(torch=None, pandas=None); from lhwr_torch.cli import main; main()"
    run = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == (0 if "--help" in arguments else 2), run.stderr
    assert message in run.stdout + run.stderr
