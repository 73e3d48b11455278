"""`write_report`: a page, a workbook or a GIS layer, by the file's name."""

from pathlib import Path

from hybrid_recon.formats.files import check_report
from hybrid_recon.network.network import files_of
from hybrid_recon.report.geojson import write_geojson
from hybrid_recon.report.page.writing import write_page
from hybrid_recon.report.workbook import write_results_workbook
from hybrid_recon.results.describing.description import Description, describe
from hybrid_recon.results.result import Result


def write_report(result: Result, path: str | Path) -> list[str]:
    """Write any result as .xlsx, as .geojson, or else as a page that needs no network connection.

    Returns any warnings about the file.
    """
    target = Path(path)
    description = describe(result)
    check_report(target, _input_files(description))
    suffix = target.suffix.lower()
    if suffix == ".geojson":
        return write_geojson(result, description, target)
    if suffix == ".xlsx":
        write_results_workbook(result, description, target)
    else:
        write_page(result, description, target)
    return []


def _input_files(description: Description) -> frozenset[Path]:
    """Give the files that the result's network was read from, which must not be overwritten."""
    story = description.first_story()
    return files_of(story.initial_circuit.network) if story else frozenset()
