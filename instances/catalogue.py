"""The bundled networks. `data/catalogue.toml` gives each one's source and terms."""

import tomllib
from pathlib import Path

DATA = Path(__file__).parent / "data"


def catalogue() -> dict[str, dict[str, str]]:
    """Each bundled name's description, source and terms."""
    return tomllib.loads((DATA / "catalogue.toml").read_text(encoding="utf-8"))
