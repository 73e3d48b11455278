from pathlib import Path
_HERE = Path(__file__).parent
if not (_HERE / "models").is_dir():
    __path__.append(str(_HERE.parent))
