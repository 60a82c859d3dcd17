import pytest

from ruv_sc.io import read_counts


@pytest.fixture
def read_texts(tmp_path):
    def read(counts, sheet, **options):
        for name, content in (("counts", counts), ("sheet", sheet)):
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_counts(tmp_path / "counts", tmp_path / "sheet", **options)

    return read
