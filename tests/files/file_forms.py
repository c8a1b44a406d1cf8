"""A clean file's text, saved again as people and their programs save it."""

import re

import h5py
import numpy as np
import openpyxl
from scipy.io import savemat

from rishil.cli.app import build


def lines(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


TEXT_FORMS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows code page": lambda text: text.encode("cp1252"),
    "two encodings": lambda text: text.encode().replace("ü".encode(), b"\xfc", 1),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "doubled cr": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "end-of-file mark": lambda text: text + "\x1a",
    "empty lines": lambda text: "\n" + text.replace("\n", "\n  \n"),
    "trailing spaces": lines(lambda line: line + "  "),
}
TABLE_FORMS = {
    **TEXT_FORMS,
    "semicolons and decimal commas": semicolons,
    "semicolons and decimal points": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "tabs and decimal commas in utf-16": lambda text: semicolons(text).replace(";", "\t").encode("utf-16"),
    "aligned by spaces": lambda text: text.replace(",", "   "),
    "quoted decimal commas": lines(lambda line: '"' + semicolons(line).replace(";", '","') + '"'),
    "spaces around cells": lambda text: text.replace(",", " , "),
    "trailing separator": lines(lambda line: line + ","),
    "trailing separator on rows only": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "title": lambda text: 'Pattern samples of the 5" horn, run 2; Müller\n\n' + text,
    "separator line": lambda text: "sep=;\n" + semicolons(text),
    "empty rows": lambda text: text.replace("\n", "\n,,,\n"),
    "comments": lambda text: "# " + text + "# done\n",
    "extra columns": lines(lambda line: f'note,{line},"a, b",temperature,delta_phase_deg'),
    "reversed columns": lines(lambda line: ",".join(line.split(",")[::-1])),
    "upper case": header(str.upper),
    "header with spaces": header(lambda line: line.replace("_", " ").title()),
    "units in brackets": header(lambda line: re.sub(r"_(db|deg|hz|s)\b", r" (\1)", line).replace("deg", "°")),
    "units row": header(
        lambda line: line + "\n" + ",".join(name.partition("_")[2].split("_")[-1] or "-" for name in line.split(","))
    ),
    "full-width signs": lambda text: text.replace(",-", ",－").replace(".125", "．１２５"),
    "typographic minus": lambda text: text.replace(",-", ",−"),
    "header repeated": lambda text: text + "\ufeff" + text.partition("\n")[0] + "\n",
}


def command(*arguments):
    """`rishil` in this process, which saves the second that it takes to start. Its errors are raised."""
    assert not build()(arguments, prog_name="rishil", standalone_mode=False)


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def save_arrays(path, packed=True, **arrays):
    if path.suffix == ".mat":
        savemat(path, arrays, do_compression=packed)
    else:
        (np.savez_compressed if packed else np.savez)(path, **arrays)
    return path


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def save_mat_73(path, **variables):
    """As MATLAB lays it out: a dict is a struct, and a list a cell array."""

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for key, item in value.items():
                put(inner, key, item)
            return inner
        if isinstance(value, list):
            cells = group.file.require_group("#refs#")
            links = [put(cells, f"{name}{place}", item).ref for place, item in enumerate(value)]
            return group.create_dataset(name, data=np.array([links], h5py.ref_dtype))
        array = np.atleast_2d([ord(c) for c in value] if isinstance(value, str) else value).T
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        node = group.create_dataset(name, data=array, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_("char" if isinstance(value, str) else "double")
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    return saved(path, b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + path.read_bytes()[128:])


def cells(items):
    return np.fromiter(items, object, len(items))
