"""`write_report`: a page, a workbook or a GIS layer, by the file's name."""

from pathlib import Path

from hybrid_recon.formats.files import check_report
from hybrid_recon.network.network import files_of
from hybrid_recon.report.geojson import write_geojson
from hybrid_recon.report.page import write_page
from hybrid_recon.report.scenes import stories_of
from hybrid_recon.report.workbook import write_results_workbook
from hybrid_recon.results.flow import circuit_of
from hybrid_recon.results.result import Result


def write_report(result: Result, path: str | Path) -> list[str]:
    """Write any result as .xlsx, as .geojson, or else as a page that needs no network connection.

    Returns any warnings about the file.
    """
    target = Path(path)
    check_report(target, _inputs_of(result))
    if target.suffix.lower() == ".geojson":
        return write_geojson(result, target)
    (write_results_workbook if target.suffix.lower() == ".xlsx" else write_page)(result, target)
    return []


def _inputs_of(result: Result) -> frozenset[Path]:
    story = next(stories_of(result), None)
    return files_of(circuit_of(story.scenes[0].flow()).network) if story else frozenset()
