"""Small inputs that once went wrong, made into files from the descriptions beside this module."""

import tomllib
from pathlib import Path

_MAKERS = {"line": "line_from_parameters", "trafo": "transformer_from_parameters"}


def build(name, folder):
    described = tomllib.loads((Path(__file__).parent / f"{name}.toml").read_text("utf-8"))
    for file, text in described["texts"].items():
        (folder / file).parent.mkdir(exist_ok=True)
        (folder / file).write_bytes(text.encode(described.get("encodings", {}).get(file, "utf-8")))
    for kind, write in (("workbooks", _workbook), ("nets", _net), ("matrices", _matrices)):
        for file, content in described.get(kind, {}).items():
            write(folder / file, content)


def _workbook(path, sheets):
    import openpyxl
    import xlwt

    book = xlwt.Workbook() if path.suffix == ".xls" else openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.add_sheet(title) if path.suffix == ".xls" else book.create_sheet(title)
        for number, cells in enumerate(rows):
            if path.suffix == ".xlsx":
                sheet.append(cells)
                continue
            for column, cell in enumerate(cells):
                sheet.write(number, column, cell)
    book.save(str(path))


def _net(path, tables):
    import pandapower

    net = pandapower.create_empty_network()
    net.user_pf_options = tables.pop("options", {})
    for table, rows in tables.items():
        for row in rows:
            getattr(pandapower, f"create_{_MAKERS.get(table, table)}")(net, **row)
    (pandapower.to_json if path.suffix == ".json" else pandapower.to_excel)(net, str(path))


def _matrices(path, variables):
    from scipy.io import savemat

    savemat(path, variables)
