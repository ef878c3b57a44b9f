import pytest


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["fit"], "Missing argument"), (["embed", "edges.csv"], "Missing option"), (["fitt"], "No such command")],
)
def test_an_incomplete_command_gets_a_usage_error(lhwr, arguments, message):
    assert message in lhwr(*arguments, code=2)
