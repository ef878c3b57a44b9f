"""Rules of the layout that import-linter's layers do not hold."""

import ast
import importlib
import re
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = (ROOT / "lhwr_torch", ROOT / "embeddings" / "lhwr_embeddings")


def test_no_files_import_one_another_in_a_circle():
    graph = grimp.build_graph("lhwr_torch", "lhwr_embeddings", cache_dir=None)
    # A package's front gathers its own files, which may ask it for a sibling module or for the version.
    files = [name for name in graph.modules if not graph.find_children(name)]
    imports = {name: graph.find_modules_directly_imported_by(name) & set(files) for name in files}
    assert len(list(TopologicalSorter(imports).static_order())) == len(files) > 100


@pytest.mark.parametrize("page", ["methods.md", "architecture.md"])
def test_a_page_names_functions_that_exist(page):
    named = re.findall(r"`([\w/]+\.py)::([\w.]+)`", (ROOT / "docs" / page).read_text("utf-8"))
    assert named
    for path, name in named:
        (file,) = (found for package in PACKAGES if (found := package / path.removeprefix("lhwr_torch/")).exists())
        package = next(package for package in PACKAGES if file.is_relative_to(package))
        value = importlib.import_module(".".join(file.relative_to(package.parent).with_suffix("").parts))
        for part in name.split("."):
            value = getattr(value, part)


def test_the_source_points_to_sections_that_exist():
    headings = re.findall(r"^#+ (.*)", (ROOT / "docs" / "methods.md").read_text("utf-8"), re.MULTILINE)
    pointed = set()
    for path in [*ROOT.glob("lhwr_torch/**/*.py"), *ROOT.glob("embeddings/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                pointed |= set(re.findall(r'"([^"]+)" in docs/methods', " ".join(node.value.split())))
    assert pointed
    assert pointed <= set(headings)
