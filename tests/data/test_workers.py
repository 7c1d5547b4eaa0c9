"""`n_jobs` counts threads, wherever the fit runs."""

import multiprocessing
import threading

from pymc_skewt.data.workers import Workers


def test_a_daemon_process_gets_its_threads(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    meeting = threading.Barrier(2, timeout=20)
    with Workers(2) as workers:
        assert sorted(workers.map(lambda _: meeting.wait(), range(2))) == [0, 1]
