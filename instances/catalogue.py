"""The bundled networks. `data/catalogue.toml` gives each one's source and terms."""

import tomllib
from pathlib import Path
from typing import Any

DATA = Path(__file__).parent / "data"


def catalogue() -> dict[str, dict[str, Any]]:
    """Each bundled name's description, source and terms."""
    return tomllib.loads((DATA / "catalogue.toml").read_text(encoding="utf-8"))


def copies_of(name: str) -> list[str]:
    """The other bundled names that hold the same system, with other data."""
    return list(catalogue().get(name, {}).get("copies", ()))
