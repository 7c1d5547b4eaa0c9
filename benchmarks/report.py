"""Timing, and tables in Markdown."""

import time

import numpy as np

# A quick call is repeated for this long, and its median time is reported.
MIN_SECONDS = 0.5


def timed(call, seconds=MIN_SECONDS, clock=time.process_time):
    """Return the median seconds of `call`, repeated for at least `seconds`, and its result.

    They are CPU seconds, which other processes disturb least. Threads need `time.perf_counter`.
    """
    times = []
    while not times or sum(times) < seconds:
        start = clock()
        result = call()
        times.append(clock() - start)
    return float(np.median(times)), result


def number(value):
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def at_least(ratio, target):
    return f"{number(ratio)}x ({'meets' if ratio >= target else 'MISSES'} {target}x)"


def at_most(value, target, unit):
    return f"{number(value)}{unit} ({'meets' if value <= target else 'MISSES'} {target}{unit})"


def table(title, header, rows):
    """Print a table, each row as soon as it is measured. Short rows are padded."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        cells = [*map(str, row), *[""] * (len(header) - len(row))]
        print(f"| {' | '.join(cells)} |", flush=True)
