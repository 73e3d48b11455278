"""How many seeds the seeded tests try. HYBRID_RECON_TEST_EFFORT multiplies them."""

import os

EFFORT = int(os.environ.get("HYBRID_RECON_TEST_EFFORT", "1"))


def seeds(count):
    return range(count * EFFORT)
