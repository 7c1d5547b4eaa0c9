"""`n_jobs` counts threads wherever the fit runs, and Ctrl-C ends any wait for them."""

import _thread
import multiprocessing
import signal
import threading
import time

import pytest

from pymc_skewt.data.workers import Workers


def test_a_daemon_process_gets_its_threads(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    meeting = threading.Barrier(2, timeout=20)
    with Workers(2) as workers:
        assert sorted(workers.map(lambda _: meeting.wait(), range(2))) == [0, 1]


@pytest.mark.parametrize("method", ["map", "gather"])
def test_a_ctrl_c_that_wakes_no_lock_still_ends_the_wait(method):
    """`interrupt_main` only sets a flag, which is all that Ctrl-C does to a wait on Windows."""
    meeting = threading.Barrier(2, timeout=20)
    answered = threading.Event()
    outlasted = []

    def task(item):
        first_to_meet = meeting.wait() == 0
        if threading.current_thread() is threading.main_thread():
            return
        if first_to_meet or method == "gather":
            time.sleep(0.2)  # by now the caller is waiting
            _thread.interrupt_main()
        outlasted.append(not answered.wait(5))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Workers(2) as workers:
            with pytest.raises(KeyboardInterrupt):
                list(getattr(workers, method)(task, range(2)))
            answered.set()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert outlasted and not any(outlasted)
