import shutil
from pathlib import Path

import openpyxl
import pytest

import ql_cms

SAMPLE = Path(ql_cms.__file__).parent / "sample"


@pytest.fixture
def save(tmp_path):
    """Write text, bytes, or rows as a workbook, and give the path."""

    def write(content, name="file.csv"):
        path = tmp_path / name
        if isinstance(content, list):
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def folder(tmp_path, save):
    """A small market. Keywords replace its CSV files, and `toml` adds to its settings."""

    def write(toml="", **files):
        settings = 'as_of = 2025-01-15\ncurrency = "EUR"\n'
        settings += 'discount_curve = "ESTR"\nswap_curve = "EURIBOR6M"\n'
        save(settings + toml, "market.toml")
        shutil.copy(SAMPLE / "curves.csv", tmp_path)
        vols = "expiry,2Y,10Y\n1Y,0.008,0.0075\n5Y,0.0078,0.007\n"
        for stem, content in {"swaption_vols": vols, **files}.items():
            save(content, f"{stem}.csv")
        return tmp_path

    return write


@pytest.fixture
def sample():
    return SAMPLE
