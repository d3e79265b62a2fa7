import pytest

from cosim.scenario.contents import content_digest

CELL = """
from types import SimpleNamespace
GAINS, TABLE, OPTIONS, LOG, COUNTS = [1, 2], {"k": 1}, SimpleNamespace(k=1), [], {"calls": 0}
def law(x):
    LOG.append(x)
    COUNTS["calls"] += 1
    return GAINS[0] * TABLE["k"] * OPTIONS.k * x
"""


@pytest.mark.parametrize(
    ("later", "differs"),
    [("GAINS[0] = 3", True), ("TABLE['k'] = 3", True), ("OPTIONS.k = 3", True), ("law(1)", False)],
)
def test_a_notebooks_settings_count_and_its_logs_do_not(later, differs):
    exec(CELL, scope := {"__name__": "__main__"})
    before = content_digest(scope["law"])
    exec(later, scope)
    assert (content_digest(scope["law"]) != before) == differs


def test_a_recurrent_layer_has_an_identity_that_follows_its_weights():
    torch = pytest.importorskip("torch")
    layer = torch.nn.GRU(1, 1)
    assert content_digest(layer) == content_digest(layer) != content_digest(torch.nn.GRU(1, 1))
