"""The bundled networks, with their sources, and generators of synthetic ones."""
