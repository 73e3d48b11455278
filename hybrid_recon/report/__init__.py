"""Results for people: terminal tables, plots and the HTML report."""

import lazy_loader

# Matplotlib takes long to import, and the terminal does not need it.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["plots"])
