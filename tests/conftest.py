import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

import lhwr_torch as lh
from lhwr_torch.cli import main
from lhwr_torch.report import _pictures

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("LHWR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("The public data sets are absent. Point LHWR_DATA at their folder.")
    return folder


@pytest.fixture(scope="session")
def wdi(data):
    """The table, then X, y and z as in the paper, whose feature constants come from a larger sample."""
    table = pd.read_csv(data / "wdi" / "wdi_2024_complete.csv", index_col="iso3")
    X = table[["unemployment", "internet_users"]]
    income = (table["gdp_pc_const"].apply("log") - 8.8071974413888245) / 1.4524958189486741
    trade = (table["trade_open"] - 91.8784599801564923) / 58.61309742190344
    return (table, (X - X.mean()) / X.std(), table["gdp_growth"], lh.geometry.lift(pd.concat([income, trade], axis=1)))


@pytest.fixture
def lhwr(capsys, monkeypatch, request):
    """Run the command line, check its exit code, and return what it printed.

    Drawing takes most of a small run's time, so only a test that is marked ``pictures`` gets those of a report.
    """
    if request.node.get_closest_marker("pictures") is None:
        monkeypatch.setattr(_pictures, "_picture", lambda caption, *_: _pictures.Picture(caption, ""))

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.err if code else printed.out

    return run


@pytest.fixture
def known_prior(monkeypatch):
    """Every field gets the variances of ``tests.field.known.PRIOR``."""
    from tests.field.known import use_known_prior

    use_known_prior(monkeypatch)
