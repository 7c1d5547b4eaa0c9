"""Run code in a new process, and send it real signals."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
# A process that was started in the background ignores Ctrl-C, and so would its children.
_PREAMBLE = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"


def start(code, **environment):
    paths = os.pathsep.join([str(ROOT), str(Path(__file__).parent)])
    return subprocess.Popen(
        [sys.executable, "-u", "-c", _PREAMBLE + textwrap.dedent(code)],
        env=os.environ | {"PYTHONPATH": paths} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run(code, **environment):
    """Return what the code prints. It must end without an error."""
    child = start(code, **environment)
    output = child.communicate()[0]
    assert child.returncode == 0, output
    return output


def interrupt(code, after=0.3, number=signal.SIGINT, patience=60):
    """Signal the code `after` seconds each time that it prints "ready", and return its other lines.

    The work should take far longer than `patience`, so that only a prompt answer ends in time.
    """
    child, lines = start(code), []
    try:
        for line in child.stdout:
            if line.strip() != "ready":
                lines.append(line.strip())
                continue
            time.sleep(after)
            child.send_signal(number)
            signal.signal(signal.SIGALRM, lambda *_: child.kill())
            signal.alarm(patience)
    finally:
        signal.alarm(0)
        child.stdout.close()
    assert child.wait() == 0, "\n".join(lines)
    return lines
