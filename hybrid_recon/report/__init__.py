"""Results for people: terminal text, plots, the HTML page, the workbook and the GIS layer.

Each result says what its report holds, in a `Description`. This package only shows that.
"""

import lazy_loader

# Matplotlib takes long to import, and the terminal does not need it.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["plots"])
