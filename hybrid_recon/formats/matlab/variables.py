"""The variables of a .m or .mat file."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_bytes, read_bytes, read_text
from hybrid_recon.formats.matlab.script import Script, read_script

_COMPRESSED = 15


def read_variables(path: Path, encoding: str | None = None) -> Script:
    """A struct's fields have names like "mpc.bus"."""
    if path.suffix.lower() == ".m":
        return read_script(read_text(path, encoding, []), path.name)
    script = Script(path.name)
    for name, value in _read_mat(path).items():
        if not isinstance(value, dict):
            script.values[name] = value
            continue
        script.values |= {f"{name}.{key}": member for key, member in value.items()}
        if "bus" in value:
            script.struct = name
    return script


def _read_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    data = read_bytes(path)
    try:
        _check_unpacked_size(path, data)
        return loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises many kinds on a damaged file.
        raise InputError(
            f"{path} is not a readable .mat file (save it with -v7): {error}"
        ) from None


def _check_unpacked_size(path: Path, data: bytes) -> None:
    """Add up the sizes that a version 5 file's elements declare, before unpacking any."""
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    position, total = 128, 0
    while order and position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(data[position : position + min(size, 4096)], 8)
            total += struct.unpack(f"{order}II", head)[1]
        position += size
    check_bytes(path, total)
