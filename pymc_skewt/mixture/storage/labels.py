"""Labels of types that JSON lacks: dates, times, durations, intervals, decimals and bytes."""

import datetime as dt
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from pymc_skewt.mixture.storage.sizes import read_dtype


def _zone_name(value: dt.datetime) -> str | None:
    """Return the name of a time zone that has one. The offset alone fixes the instant."""
    return getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)


def take_apart(value: Any) -> tuple[str, list[Any]] | None:
    """Return the name of a label's type and its parts, or None if it is no such label."""
    match value:  # subclasses come before their bases
        case np.datetime64() | np.timedelta64():
            return "numpy time", [str(value.dtype), int(value.astype(np.int64))]
        case _ if value is pd.NaT:
            return "NaT", []
        case pd.Timestamp():
            return "Timestamp", [value.isoformat(), _zone_name(value)]
        case pd.Timedelta():
            return "Timedelta", [value.to_timedelta64()]
        case pd.Period():
            return "Period", [value.ordinal, value.freqstr]
        case pd.Interval():
            return "Interval", [value.left, value.right, value.closed]
        case dt.datetime():
            return "datetime", [value.isoformat()]
        case dt.date():
            return "date", [value.isoformat()]
        case dt.time():
            return "time", [value.isoformat()]
        case dt.timedelta():
            return "timedelta", [value.days, value.seconds, value.microseconds]
        case Decimal():
            return "Decimal", [str(value)]
        case bytes():
            return "bytes", [value.hex()]
    return None


def put_together(kind: str, parts: list[Any]) -> Any:
    """Undo `take_apart`."""
    match kind, parts:
        case "numpy time", [str(dtype), int(ticks)] if read_dtype(dtype).kind in "mM":
            return np.int64(ticks).astype(dtype)
        case "NaT", []:
            return pd.NaT
        case "Timestamp", [str(text), None]:
            return pd.Timestamp(text)
        case "Timestamp", [str(text), str(zone)] if not zone.startswith("dateutil/"):
            return pd.Timestamp(text).tz_convert(zone)  # that prefix would name any file to read
        case "Timedelta", [np.timedelta64() as duration]:
            return pd.Timedelta(duration)
        case "Period", [int(ordinal), str(frequency)]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case "Interval", [left, right, str(closed)]:
            return pd.Interval(left, right, closed)
        case "datetime", [str(text)]:
            return dt.datetime.fromisoformat(text)
        case "date", [str(text)]:
            return dt.date.fromisoformat(text)
        case "time", [str(text)]:
            return dt.time.fromisoformat(text)
        case "timedelta", [int(days), int(seconds), int(microseconds)]:
            return dt.timedelta(days, seconds, microseconds)
        case "Decimal", [str(text)]:
            try:
                return Decimal(text)
            except InvalidOperation:
                pass
        case "bytes", [str(digits)]:
            return bytes.fromhex(digits)
    raise ValueError(f"cannot read the label {kind!r:.20} from {parts!r:.60}")
