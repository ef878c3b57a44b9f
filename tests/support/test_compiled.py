import ast
import errno
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

import lhwr_embeddings
import lhwr_torch as lh
from lhwr_torch.support._compiled import compiled

pytestmark = pytest.mark.slow

PROGRAM = """
import importlib, pkgutil
import lhwr_embeddings, lhwr_torch as lh

for module in pkgutil.walk_packages(lh.__path__, "lhwr_torch."):
    if module.name.split(".")[1] in ("geometry", "smoothing", "simulate"):
        importlib.import_module(module.name)
z = lh.simulate.uniform_ball(2100, 3.0, seed=0)
print(lh.__file__, float(lh.geometry.knn(z, 3)[0].sum()), sep="\\n")
"""


def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    # A file in the place of each cache folder stops any user from writing there, root included.
    for package in (lh, lhwr_embeddings):
        copy = tmp_path / package.__name__
        shutil.copytree(Path(package.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(tmp_path.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    home = tmp_path / "home"
    home.touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_CACHE")}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    run = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    location, total = run.stdout.splitlines()
    distances = lh.geometry.cdist(lh.simulate.uniform_ball(2100, 3.0, seed=0))
    assert Path(location).is_relative_to(tmp_path.resolve())
    assert float(total) == pytest.approx(float(distances.topk(3, largest=False).values.sum()))


def test_a_cached_kernel_follows_the_constants_and_kernels_that_it_imports(tmp_path):
    header = "from lhwr_torch.support._compiled import compiled\n"
    (tmp_path / "outer.py").write_text(
        f"{header}from constants import FACTOR\nfrom inner import shifted\n"
        "@compiled()\ndef kernel(x): return FACTOR * shifted(x)\n"
    )

    def run(factor, shift):
        (tmp_path / "inner.py").write_text(f"{header}@compiled()\ndef shifted(x): return x + {shift}\n")
        (tmp_path / "constants.py").write_text(f"FACTOR = {factor}\n")
        program = "from outer import kernel; print(kernel(1), len(kernel.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", program], cwd=tmp_path, text=True).split()

    assert run(2, 1) == ["4", "0"]
    assert run(2, 1) == ["4", "1"]
    assert run(3, 1) == ["6", "0"]
    assert run(3, 2) == ["9", "0"]


def test_no_kernel_uses_the_power_operator():
    """Its rounding depends on what the process compiled before."""
    files = [file for package in (lh, lhwr_embeddings) for file in Path(package.__file__).parent.rglob("*.py")]
    kernels = [
        node
        for file in files
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.FunctionDef) and any("compiled(" in ast.unparse(mark) for mark in node.decorator_list)
    ]
    assert len(kernels) > 20
    assert [kernel.name for kernel in kernels if any(isinstance(node, ast.Pow) for node in ast.walk(kernel))] == []


def test_a_full_disk_or_a_damaged_cache_neither_stops_a_kernel_nor_brings_back_an_old_one(tmp_path, monkeypatch):
    def result(source):
        (tmp_path / "module.py").write_text(f"def kernel(x): return {source}\n")
        module = types.ModuleType("module")
        monkeypatch.setitem(sys.modules, "module", module)
        exec(compile((tmp_path / "module.py").read_text(), tmp_path / "module.py", "exec"), vars(module))
        return compiled()(module.kernel)(1)

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert result("x + 1") == 2
    with monkeypatch.context() as patch:
        patch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
        assert result("x + 10") == 11
    assert not list(tmp_path.rglob("*.nbi"))
    assert result("x + 100") == 101
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert result("x + 100") == 101
