"""Check what a file's arrays claim, before any of them is built.

A few bytes can name a dtype or a shape that takes gigabytes, so nothing reaches NumPy unchecked.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

# How NumPy prints the dtypes of booleans, numbers, objects, dates, durations and text.
_DTYPE = re.compile(
    r"bool|object|u?int(8|16|32|64)|float(16|32|64|96|128)|[<>][iuf][248]"
    r"|(datetime|timedelta)64(\[\d{0,6}[A-Za-z]{1,2}\])?|[<>]U(?P<width>\d{1,9})"
)
_BYTES_PER_CHARACTER = 4
# Each item of a text array is as wide as the widest, so a sound file's arrays can be larger than
# the file. Together they may take this much, and so much more for each of their items.
_TEXT_BYTES = 16 << 20
TEXT_BYTES_PER_ITEM = 1024
_LONGEST_EMPTY_AXIS = 1 << 16  # an empty array's other axes are not bounded by its items
_MOST_AXES = 8


def read_dtype(name: Any) -> np.dtype:
    """Return a dtype that a saved fit may have. NumPy's own parser would accept far more."""
    if not isinstance(name, str) or not _DTYPE.fullmatch(name):
        raise ValueError(f"{name!r:.40} is not the dtype of a saved array")
    return np.dtype(name)


def _arrays(data: Any) -> Iterator[dict[str, Any]]:
    """Yield each encoded array, at any depth."""
    waiting = [data]
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict) and value.get("type") == "array":
            yield value
        children = value.values() if isinstance(value, dict) else value
        waiting += [child for child in children if isinstance(child, dict | list)]


def _check_shape(shape: Any, count: int) -> None:
    longest = max(count, _LONGEST_EMPTY_AXIS)
    sound = (
        isinstance(shape, list)
        and len(shape) <= _MOST_AXES
        and all(type(length) is int and 0 <= length <= longest for length in shape)
        and math.prod(shape) == count
        and math.prod(length for length in shape if length) <= longest
    )
    if not sound:
        raise ValueError(f"cannot reshape {count} items to the shape {shape!r:.40}")


def check_arrays(data: dict[str, Any]) -> None:
    """Refuse an array with a strange dtype, the wrong shape, or far more bytes than its items."""
    spare_bytes = _TEXT_BYTES
    for array in _arrays(data):
        dtype = read_dtype(array["dtype"])
        items = array["items"]
        if not isinstance(items, list):
            raise ValueError("an array's items must be a list")
        _check_shape(array["shape"], len(items))
        if dtype.kind != "U":
            continue
        width = dtype.itemsize // _BYTES_PER_CHARACTER
        if not all(isinstance(item, str) and len(item) <= width for item in items):
            raise ValueError(f"an array of dtype {dtype} holds something other than such text")
        spare_bytes -= len(items) * max(0, dtype.itemsize - TEXT_BYTES_PER_ITEM)
        if spare_bytes < 0:
            raise ValueError(f"an array of {len(items)} texts has the far too wide dtype {dtype}")
