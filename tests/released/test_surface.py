"""A program written against a released commit keeps working."""

import json
from pathlib import Path

import pytest

from tests.released import surface


@pytest.fixture(params=["surface-0.1.0.json", "surface-50ecff9.json"])
def released(request):
    return json.loads((Path(__file__).parent / request.param).read_text("utf-8"))


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    return surface.outputs(tmp_path_factory.mktemp("outputs"))


def positional(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


def test_every_name_keeps_its_arguments_their_order_and_their_defaults(released):
    present = surface.signatures()
    for name, old in released["signatures"].items():
        required = {parameter for parameter, _, default in old if default is None}  # these may gain a default
        new = [[own, kind, None if own in required else default] for own, kind, default in present[name]]
        assert positional(new)[: len(positional(old))] == positional(old), name
        assert all(parameter in new for parameter in old), name
        added = [parameter for parameter in new if parameter not in old]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


def test_every_command_keeps_its_flags_and_their_defaults(released):
    present = surface.flags()
    for command, old in released["flags"].items():
        assert [flag for flag in old if flag not in present[command]] == [], command
        assert [flag for flag in present[command] if flag[1]] == [flag for flag in old if flag[1]], command


@pytest.mark.slow
def test_every_table_keeps_its_columns_in_order_and_every_record_its_keys(released, outputs):
    for name, old in released["outputs"].items():
        is_table = old[0].startswith("index ")
        kept = outputs[name][: len(old)] if is_table else [label for label in outputs[name] if label in old]
        assert kept == old, name
