import pytest

from hybrid_recon.solving.running.engines import Use


@pytest.fixture(autouse=True)
def prices_for_odd_seeds(request, engines):
    """Left to itself, the hybrid bounds networks this small by the LP alone."""
    if getattr(request.node, "callspec", None) and request.node.callspec.params.get("seed", 0) % 2:
        engines(prices=Use.ALWAYS)
