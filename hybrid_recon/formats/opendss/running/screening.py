"""Which commands, options and properties may reach the engine.

Reading a network must run none of its author's code, and write no file. All names here are
in full: abbreviations, positions and variables have been resolved before.
"""

from collections.abc import Callable

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.running.syntax import Parameter, parse, written

# These only change the circuit, or solve it.
PLAIN_COMMANDS = frozenset(
    [
        "select",
        "enable",
        "disable",
        "open",
        "close",
        "reset",
        "next",
        "sample",
        "calcvoltagebases",
        "setkvbase",
        "buildy",
        "init",
        "allocateloads",
        "capacity",
        "makebuslist",
        "makeposseq",
        "reduce",
        "interpolate",
        "rotate",
        "reconductor",
        "remove",
        "setloadandgenkv",
        "setbusxy",
        "updatestorage",
        "obfuscate",
        "reprocessbuses",
        "cleanup",
        "finishtimestep",
        "_initsnap",
        "_solvenocontrol",
        "_samplecontrols",
        "_docontrolactions",
        "_solvedirect",
        "_solvepflow",
    ]
)
# These only show, measure or write something, so the circuit is the same without them.
SKIPPED_COMMANDS = frozenset(
    [
        "save",
        "show",
        "plot",
        "dump",
        "help",
        "?",
        "panel",
        "about",
        "get",
        "export",
        "fileedit",
        "formedit",
        "alignfile",
        "top",
        "di_plot",
        "comparecases",
        "yearlycurves",
        "visualize",
        "closedi",
        "cvrtloadshapes",
        "exportoverloads",
        "exportvviolations",
        "comhelp",
        "_showcontrolqueue",
        "summary",
        "vdiff",
        "nodediff",
        "nodelist",
        "wait",
        "uuids",
        "voltages",
        "currents",
        "powers",
        "seqvoltages",
        "seqcurrents",
        "seqpowers",
        "losses",
        "phaselosses",
        "cktlosses",
        "totals",
        "totalpowers",
        "classes",
        "userclasses",
        "zsc",
        "zsc10",
        "zsc012",
        "zscrefresh",
        "ysc",
        "puvoltages",
        "varvalues",
        "varnames",
        "variable",
        "pstcalc",
        "relcalc",
        "addbusmarker",
        "clearbusmarkers",
        "calcincmatrix",
        "calcincmatrix_o",
        "refine_buslevels",
        "calclaplacian",
        "allpceatbus",
        "allpdeatbus",
        "giscoords",
    ]
)
# These are skipped too, but they write files that the script may go on to read.
FILE_MAKING_COMMANDS = frozenset(("doscmd", "distribute", "rephase"))

_OUTPUT_OPTIONS = frozenset(
    [
        "datapath",
        "casename",
        "circuit",
        "editor",
        "tracecontrol",
        "demandinterval",
        "diverbose",
        "log",
        "recorder",
        "overloadreport",
        "voltexceptionreport",
        "querylog",
        "showexport",
        "showreports",
        "registryupdate",
        "dssvisualizationtool",
        "concatenatereports",
        "parallel",
        "activeactor",
        "cpu",
    ]
)
_LIBRARY_PROPERTIES = frozenset(("usermodel", "shaftmodel", "dynadll"))
_SKIPPED_PROPERTIES = frozenset(
    ("debugtrace", "memorymapping", "userdata", "shaftdata", "dynadata")
)
_FILE_PROPERTIES = frozenset(("csvfile", "pqcsvfile", "sngfile", "dblfile"))
# The engine tells an action by its first letter: dblsave, sngsave, save and zonedump write files.
_CLASSES_THAT_SAVE = ("loadshape", "tshape", "priceshape", "energymeter")
_WRITING_ACTIONS = ("d", "s", "z")
# With more than this, the engine runs out of memory and ends the process.
_LARGEST_COUNT = {"phases": 99, "nphases": 99, "nconds": 99, "windings": 99, "npts": 10**8}

# From a file's name in the script to the name of its copy in the engine's scratch folder.
CopyFile = Callable[[str], str]


def is_output_option(option: Parameter) -> bool:
    """Say whether an option of `Set` is about files, other programs or other threads."""
    return option.name in _OUTPUT_OPTIONS


def safe_properties(
    kind: str, properties: list[Parameter], copy_file: CopyFile, number_of: Callable[[str], float]
) -> list[Parameter]:
    """Drop the properties that write files, redirect those that read them, and refuse libraries."""
    safe = []
    for name, value in properties:
        if name in _LIBRARY_PROPERTIES:
            if value.lower() != "none":
                raise InputError(f"{name} needs a user-written model, which is not run")
        elif name in _FILE_PROPERTIES:
            safe.append(Parameter(name, copy_file(value)))
        elif name in _LARGEST_COUNT and number_of(value) > _LARGEST_COUNT[name]:
            raise InputError(f"{name}={value} is too many: the limit is {_LARGEST_COUNT[name]:,}")
        elif not _is_skipped(kind, name, value):
            safe.append(Parameter(name, with_copied_file(value, copy_file)))
    return safe


def _is_skipped(kind: str, name: str, value: str) -> bool:
    if name == "action" and kind in _CLASSES_THAT_SAVE:
        return value.strip().lower().startswith(_WRITING_ACTIONS)
    return name in _SKIPPED_PROPERTIES


def with_copied_file(value: str, copy_file: CopyFile) -> str:
    """Point a value such as `(file=shape.csv col=2)`, which any list may have, at a copy."""
    if "=" not in value:
        return value
    inner = parse(value)
    if any("=" in parameter.value for parameter in inner[1:]):
        raise InputError("a value has properties inside its properties")
    if inner and (file_kind := _file_kind(inner[0].name.lower())):
        return written([Parameter(file_kind, copy_file(inner[0].value)), *inner[1:]])
    if inner and "=" in inner[0].value:
        raise InputError("a value has properties inside its properties")
    return written(inner)


def _file_kind(name: str) -> str | None:
    """Tell which kind of file a name asks for. The engine compares only as far as both go."""
    for kind in ("file", "dblfile", "sngfile"):
        if name and (kind.startswith(name) or name.startswith(kind)):
            return kind
    return None
