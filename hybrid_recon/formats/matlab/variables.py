"""The variables of a .m or .mat file."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_bytes, read_bytes, read_text
from hybrid_recon.formats.matlab.script import MatlabScript, read_script

# From the layout of a version 5 file.
_HEADER_BYTES = 128
_TAG_BYTES = 8  # An element starts with its type and its size.
_COMPRESSED = 15


def read_variables(path: Path, encoding: str | None = None) -> MatlabScript:
    """Read a .m or .mat file's variables. A struct's fields get names like "mpc.bus"."""
    if path.suffix.lower() == ".m":
        return read_script(read_text(path, encoding, []), path.name)
    script = MatlabScript(path.name)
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
    byte_order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if byte_order is None:
        return
    tag = struct.Struct(f"{byte_order}II")
    position = _HEADER_BYTES
    unpacked_bytes = 0
    while position + _TAG_BYTES <= len(data):
        kind, size = tag.unpack_from(data, position)
        position += _TAG_BYTES
        if kind == _COMPRESSED:
            start = data[position : position + min(size, 4096)]
            _, inner_size = tag.unpack(zlib.decompressobj().decompress(start, _TAG_BYTES))
            unpacked_bytes += inner_size
        position += size
    check_bytes(path, unpacked_bytes)
