import os
import signal

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the oracles' matrices are too small to share out


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    """A background job inherits an ignored Ctrl-C, under which one test's interrupt would outlive it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
