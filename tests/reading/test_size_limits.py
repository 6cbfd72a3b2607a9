"""Input past a limit is refused with its true cause. The limits are lowered, for speed."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pyarrow as pa
import pytest
import rdata

import pymim
from pymim import limits
from pymim.reading import content, files


def zipped(data):
    with zipfile.ZipFile(held := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("trial.csv", data)
    return held.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "fast bzip2": lambda data: bz2.compress(data, 1),
    "xz": lzma.compress,
    "zip": zipped,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.fixture
def refusal(cli, tmp_path):
    def run(data):
        (tmp_path / "data").write_bytes(data)
        done = cli("fit", tmp_path / "data", "--formula", "y ~ trt", "--treatment", "trt")
        assert done.status == 2
        return done.err

    return run


@pytest.mark.parametrize("block", [1000, content.BLOCK])
@pytest.mark.parametrize("kind", PACKERS)
def test_compressed_files(kind, block, index, plug_in, refusal, tmp_path, monkeypatch):
    monkeypatch.setattr(content, "BLOCK", block)
    text = index.to_csv(index=False).encode()
    packed = PACKERS[kind](text)
    (tmp_path / "packed").write_bytes(packed)
    assert plug_in(data=tmp_path / "packed") == plug_in()
    assert "cut short" in refusal(packed[: len(packed) // 2])
    monkeypatch.setattr(limits, "UNPACKED_TEXT_BYTES", len(text) - 1)
    assert "unpacks past the limit" in refusal(packed)


def test_an_rds_in_zstd(index, plug_in, tmp_path):
    rdata.write_rds(tmp_path / "plain.rds", index.astype(float), compression=None)
    (tmp_path / "new.rds").write_bytes(PACKERS["zstd"]((tmp_path / "plain.rds").read_bytes()))
    assert plug_in(data=tmp_path / "new.rds") == plug_in()


def test_text_is_judged_by_its_start_and_other_formats_are_not(refusal, monkeypatch):
    monkeypatch.setattr(content, "BLOCK", 1000)
    monkeypatch.setattr(content, "_TELLING", 10_000)
    monkeypatch.setattr(limits, "UNPACKED_TEXT_BYTES", 200_000)
    monkeypatch.setattr(limits, "UNPACKED_OTHER_BYTES", 200_000)
    rows = gzip.compress(b"0,1\n" * 1000) * 250
    assert "by its start" in refusal(rows)
    assert "more than that" in refusal(gzip.compress(b"RDX3\n") + rows)


def test_a_workbook_is_measured_unpacked(index, refusal, monkeypatch):
    index.to_excel(book := io.BytesIO())
    monkeypatch.setattr(limits, "UNPACKED_OTHER_BYTES", len(book.getvalue()) + 1)
    assert "unpacks past the limit" in refusal(book.getvalue())
    assert "unpacks past the limit" in refusal(gzip.compress(book.getvalue()))


@pytest.mark.parametrize(
    ("limit", "value", "write", "message"),
    [
        ("FILE_BYTES", 1000, pd.DataFrame.to_csv, "GB for a file"),
        ("TABLE_COLUMNS", 3, pd.DataFrame.to_csv, "more columns than the limit of 3"),
        ("TABLE_COLUMNS", 3, pd.DataFrame.to_parquet, "more columns than the limit of 3"),
        ("TABLE_COLUMNS", 3, pd.DataFrame.to_feather, "more columns than the limit of 3"),
        ("TABLE_ROWS", 999, pd.DataFrame.to_csv, "more rows than the limit of 999"),
        ("TABLE_ROWS", 999, pd.DataFrame.to_parquet, "more rows than the limit of 999"),
    ],
)
def test_a_table_past_a_limit(limit, value, write, message, index, refusal, monkeypatch):
    write(index, held := io.BytesIO())
    monkeypatch.setattr(limits, limit, value)
    assert message in refusal(held.getvalue())


@pytest.mark.parametrize(
    ("piece", "message"),
    [(b"ab", "a line past"), (b"a,", "more columns"), (b"\0\0\0a", "not text")],
)
def test_a_line_without_end(piece, message, refusal, monkeypatch):
    monkeypatch.setattr(limits, "LINE_CHARACTERS", 100_000)
    assert message in refusal(b"y,trt\n" * 500 + piece * content.BLOCK)


def test_lack_of_memory_is_blamed_on_the_file(refusal, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(files, "read_delimited", fail)
    assert "while data was read" in refusal(b"y,trt\n1,0\n")


def test_draws_times_target_rows(fit, index, target, monkeypatch):
    monkeypatch.setattr(limits, "PREDICTIONS", 99 * len(target))
    message = "100 draws for each of 2,000 target rows"
    for options in ({"M": 100}, {"method": "bootstrap", "resamples": 100}):
        with pytest.raises(pymim.InputError, match=message):
            fit(**options)
    with pytest.raises(pymim.InputError, match=message):
        pymim.synthesize(pymim.fit_outcome_model("y ~ trt + x1", index, "trt", M=100), target)
