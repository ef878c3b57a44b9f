"""The examples of the README and the manual run, and so do the notebooks."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import nbformat
import pytest
from nbclient import NotebookClient

import lhwr_embeddings
import lhwr_torch as lh

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("lhwr ")]


def is_alike(quoted, printed):
    """The same words, and numbers that differ no more than two processors' might."""
    number = re.compile(r"\d+\.\d+")
    if number.sub("#", quoted).split() != number.sub("#", printed).split():
        return False
    pairs = zip(number.findall(quoted), number.findall(printed), strict=True)
    return all(abs(float(a) - float(b)) < 0.015 for a, b in pairs)


@pytest.mark.pictures
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys, lhwr):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed + "".join(lhwr(*arguments) for arguments in commands(page))
    for quoted in filter(None, "".join(blocks(page, "text")).splitlines()):
        assert any(is_alike(quoted, line) for line in printed.splitlines()), quoted


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert sum(len(cell.get("outputs", ())) for cell in notebook.cells) >= 3


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = (lh, lh.geometry, lh.simulate, lh.theory, lh.plot, lhwr_embeddings)
    public = [(name, getattr(module, name)) for module in modules for name in module.__all__]
    public += [item for cls in (lh.Fit, lh.LocationCovariance) for item in vars(cls).items() if item[0][0] != "_"]
    for name, value in [*public, ("LHWRegressor", lh.LHWRegressor), ("plot", lh.plot)]:
        assert re.search(rf"`{name}[`(]", reference), name
        assert value.__doc__, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor
