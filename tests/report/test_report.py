import numpy as np
import pytest

import lhwr_torch as lh
from tests import examples


def page(tmp_path, *arguments):
    lh.write_report(arguments[0], tmp_path / "report.html", *arguments[1:])
    return (tmp_path / "report.html").read_text("utf-8")


def test_findings_follow_the_truth(tmp_path):
    X, y, z = examples.table()
    varying = page(tmp_path, lh.fit(X, y, z), lh.cross_fit(X, y, z[:, 1:], lh.FeatureMap()))
    assert "<strong>Yes.</strong>" in varying
    assert "<strong>a</strong> varies" in varying
    constant = page(tmp_path, lh.fit(X, X["a"] + np.random.default_rng(1).standard_normal(80), z))
    assert "no clear evidence" in constant
    assert "<strong>a</strong> shows no clear variation" in constant


@pytest.mark.parametrize("case", ["exact", "global", "precomputed", "line"])
def test_corner_cases_get_a_report(tmp_path, case):
    X, y, z = examples.table(40)
    fit = {
        "exact": lambda: lh.fit(X, 1 + X["a"], z, k=20),
        "global": lambda: lh.fit(X, y, z, radius=np.inf),
        "precomputed": lambda: lh.fit(X, y, lh.geometry.cdist(z), metric="precomputed"),
        "line": lambda: lh.fit(X[[]], y, z[:, 1:2], metric="euclidean"),
    }[case]()
    text = page(tmp_path, fit)
    assert ("could not be tested" in text) == (case in ("exact", "global"))
    assert "data:image/png" in text
