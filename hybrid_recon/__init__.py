"""Choose which switches of a distribution grid to open, and prove the choice optimal.

The names in `__init__.pyi` are the public interface. Everything else may change. Each is
imported on first use, so that `--help` need not wait for numba and Pyomo.
"""

from pathlib import Path

import lazy_loader

from hybrid_recon.version import __version__ as __version__

# In a checkout, models/, heuristics/ and instances/ stand beside this package, not inside it.
if not (Path(__file__).parent / "models").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("__version__")
