"""The bundled networks. `data/catalogue.toml` gives each one's source and terms."""

import tomllib
from pathlib import Path
from typing import Any

DATA = Path(__file__).parent / "data"


def catalogue() -> dict[str, dict[str, Any]]:
    """Read each bundled network's description, source and terms, by its name."""
    return tomllib.loads((DATA / "catalogue.toml").read_text(encoding="utf-8"))


def copies_of(name: str) -> list[str]:
    """List the other bundled networks that hold the same system as this one, with other data."""
    entry = catalogue().get(name, {})
    return list(entry.get("copies", ()))
