"""Opening a pandapower file without running its author's code, or reading any other file.

pandapower saves an object as {"_module": …, "_class": …, "_object": …}. Its loader imports the
module that is named there, and takes a table's `_object` for a path if it looks like one. So each
such object is checked first, including those inside strings and the cells of a workbook.
"""

import importlib
import io
import json
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_bytes, read_bytes, read_text

# Patterns of the modules and the classes, other than its own, that pandapower saves.
_PLAIN_DATA = (
    (r"builtins", r"complex|tuple|set|frozenset"),
    (r"numpy", r"array|bool_?|u?int(c|\d+)|u?longlong|(float|complex)\d+"),
    (r"pandas|pandas\.core\.indexes\.(base|range|multi|datetimes)", r"[A-Za-z0-9]*Index"),
    (r"pandapower\.auxiliary", r"pandapowerNet"),
    (r"networkx", r"MultiGraph"),
    (r"geopandas\.geodataframe", r"GeoDataFrame"),
    (r"shapely", r"Point|LineString|Polygon"),
    (r".*", r"method"),  # which it loads as the method's name
)
_TABLES = (r"pandas|pandas\.core\.(frame|series)", r"DataFrame|Series")
# Any other key of a table would reach `pandas.read_json` as an option.
_KEYS_OF_TABLES = {
    *("_module", "_class", "_object", "orient", "dtype", "typ"),
    *("index_name", "index_names", "column_name", "column_names"),
    *("is_multiindex", "is_multicolumn"),
}
_OWN_MODULES = r"pandapower\.(control|protection|timeseries)(\.[A-Za-z]\w*)*"


def import_pandapower() -> Any:
    """Import pandapower, which is an optional dependency."""
    try:
        import pandapower
    except ImportError:
        raise InputError(
            'pandapower files need the optional extra: pip install ".[pandapower]" in the project'
        ) from None
    return pandapower


@contextmanager
def quietly() -> Iterator[None]:
    """Keep pandapower's warnings and log messages from the user."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def load_net(path: Path) -> Any:
    """Load a net that `to_json` or `to_excel` has saved."""
    is_json = path.suffix.lower() == ".json"
    text = read_text(path, None, []) if is_json else ""
    if is_json and "pandapowerNet" not in text[:2000] and '"bus"' not in text:
        raise InputError(f"{path} is not a pandapower net; write one with pandapower.to_json")
    pandapower = import_pandapower()
    try:
        with quietly():
            if is_json:
                json.loads(text, object_hook=_check_object)
                return pandapower.from_json_string(text, convert=True)
            _check_workbook(path)
            return pandapower.from_excel(str(path))
    except Exception as error:  # pandapower lets the errors of json and pandas through.
        raise InputError(f"{path} is not a readable pandapower net: {error}") from None


def _check_workbook(path: Path) -> None:
    import openpyxl

    packed = io.BytesIO(read_bytes(path))
    with zipfile.ZipFile(packed) as archive:
        check_bytes(path, sum(member.file_size for member in archive.infolist()))
    for sheet in openpyxl.load_workbook(packed, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # pandas does not trust the stated size either.
        for row in sheet.iter_rows(values_only=True):
            _check_texts(list(row))


def _check_object(saved: dict[str, Any]) -> None:
    """Refuse a JSON object that pandapower would not have saved. Those inside it come first."""
    if "_module" in saved and "_class" in saved:
        module = str(saved["_module"])
        name = str(saved["_class"])
        if _matches(_TABLES, module, name):
            _check_table(saved)
        elif not _is_plain_data(module, name) and not _is_pandapowers_own(module, name):
            raise InputError(
                f"it holds a {name} of the module {module}, and loading that would run foreign "
                "code; remove it from the net, and save the net again"
            )
    _check_texts(list(saved.values()))


def _check_texts(value: Any) -> None:
    """Check any JSON that a text, or a list of texts, holds in turn."""
    if isinstance(value, list):
        for item in value:
            _check_texts(item)
    elif isinstance(value, str) and _may_name_a_module(value):
        # Every object up to a fault in the syntax is checked, and no loader gets further.
        with suppress(json.JSONDecodeError):
            json.loads(value, object_hook=_check_object)


def _may_name_a_module(text: str) -> bool:
    return "_module" in text or "\\u" in text


def _check_table(saved: dict[str, Any]) -> None:
    if unknown := saved.keys() - _KEYS_OF_TABLES:
        raise InputError(f"a table has the key {min(unknown)}, which pandapower never saves")
    content = saved.get("_object")
    if not (isinstance(content, str) and content.startswith("{") and content.endswith("}")):
        raise InputError("a table does not hold its own data, and no other file is read")
    if _may_name_a_module(content):
        # pandas forgives faults of syntax, behind which an object could hide from the check.
        json.loads(content)


def _matches(patterns: tuple[str, str], module: str, name: str) -> bool:
    module_pattern, class_pattern = patterns
    return bool(re.fullmatch(module_pattern, module) and re.fullmatch(class_pattern, name))


def _is_plain_data(module: str, name: str) -> bool:
    return any(_matches(patterns, module, name) for patterns in _PLAIN_DATA)


def _is_pandapowers_own(module: str, name: str) -> bool:
    """Say whether this is one of pandapower's classes that are saved, such as a controller."""
    if not re.fullmatch(_OWN_MODULES, module):
        return False
    saveable = importlib.import_module("pandapower.io_utils").JSONSerializableClass
    candidate = getattr(importlib.import_module(module), name, None)
    return isinstance(candidate, type) and issubclass(candidate, saveable | Enum)
