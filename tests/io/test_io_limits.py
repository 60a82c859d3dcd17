"""Small files that would fill the memory are refused, in a process with a cap on memory and time."""

import gzip
import os
import subprocess
import sys
import zipfile

import pytest
from openpyxl import Workbook

CAPPED = """
import resource, sys, psutil
from ruv_sc import InputError
from ruv_sc.io._table import read_table
cap = psutil.Process().memory_info().vms + 800_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        print("read", read_table(path).cells.shape)
    except InputError as error:
        print(error)
"""


def workbook_with(path, rows):
    """A workbook whose sheet is replaced by these pieces of XML."""
    Workbook().save(plain := path.with_name("plain.xlsx"))
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            with target.open(name, "w") as file:
                if not name.endswith("sheet1.xml"):
                    file.write(source.read(name))
                    continue
                file.write(b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>')
                file.writelines(rows)
                file.write(b"</sheetData></worksheet>")


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_files_that_expand_without_end(tmp_path):
    expected = {
        "zeros.gz": "the limit for a compressed file",
        "ten_gigabytes.gz": "GB of memory",
        "blank_lines.gz": "lines; the limit is",
        "ragged.gz": "GB of memory",
        "padded.xlsx": "the limit for a compressed file",
        "far_row.xlsx": "stray cells",
        "far_column.xlsx": "stray cells",
    }
    zeros = gzip.compress(b"0" * 10**7)
    (tmp_path / "zeros.gz").write_bytes(zeros * 30)
    (tmp_path / "ten_gigabytes.gz").write_bytes(zeros * 1000)
    (tmp_path / "blank_lines.gz").write_bytes(gzip.compress(b"\n" * 10**7))
    (tmp_path / "ragged.gz").write_bytes(gzip.compress(b"a,1\n" * 10**5 + b"," * 10**5))
    workbook_with(tmp_path / "padded.xlsx", [b" " * 10**6] * 60)
    workbook_with(tmp_path / "far_row.xlsx", [b'<row r="2000000000"><c><v>1</v></c></row>'])
    far = [b'<row><c r="XFD1"><v>1</v></c></row>', *[b"<row><c><v>1</v></c></row>"] * 10**4]
    workbook_with(tmp_path / "far_column.xlsx", far)
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *expected],
        cwd=tmp_path,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    for line, (name, cause) in zip(done.stdout.splitlines(), expected.items(), strict=True):
        assert name in line
        assert cause in line
