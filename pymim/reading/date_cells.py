"""Dates and times, from typed cells and from ISO 8601 text."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pymim.reading.expressions.values import DAY, Dates
from pymim.support.arrays import Array

_OFFSET = r"[+-]\d\d(:?\d\d)?"
ISO_DATE = rf"^\d{{4}}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?( ?Z| UTC|{_OFFSET})?)?$"
ISO_WITH_OFFSET = rf":\d\d(\.\d+)?{_OFFSET}$"
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def seconds_of(value: datetime.date | datetime.time) -> float:
    """Since 1970, in UTC if no zone is given; for a time of day, since midnight."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_EPOCH, value.replace(tzinfo=None))
    elif not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())
    assert isinstance(value, datetime.datetime)
    return value.replace(tzinfo=value.tzinfo or datetime.UTC).timestamp()


def iso_seconds(text: str) -> float:
    """NaN where the calendar has no such day."""
    try:
        plain = text.removesuffix(" UTC").replace(" Z", "Z")
        return seconds_of(datetime.datetime.fromisoformat(plain))
    except ValueError:
        return np.nan


def text_seconds(cells: Any, absent: Array) -> Array:
    encoded = pc.if_else(pa.array(absent), "", cells).dictionary_encode()
    seconds = np.array([iso_seconds(text) for text in encoded.dictionary.to_pylist()])
    return seconds[encoded.indices.to_numpy()]


def stamp_seconds(cells: pd.Series) -> Array:
    stamps = pd.to_datetime(cells, utc=True).dt.tz_localize(None).to_numpy()
    return (stamps - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def as_dates(seconds: Array) -> Dates:
    """pandas and Excel have one type for both, so times that are all midnight are dates."""
    timed = bool((seconds[~np.isnan(seconds)] % DAY).any())
    return Dates(seconds if timed else seconds / DAY, timed)
