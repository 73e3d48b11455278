import pytest

from hybrid_recon.solving.strategies import hybrid


@pytest.fixture(autouse=True)
def prices_for_odd_seeds(request, monkeypatch):
    """Left to itself, the hybrid bounds networks this small by the LP alone."""
    if getattr(request.node, "callspec", None) and request.node.callspec.params.get("seed", 0) % 2:
        monkeypatch.setattr(hybrid, "_LEAST_BRANCHES_TO_PRICE", 0)
