"""These tests build many small graphs, so they use the back end that compiles nothing."""

import pytensor
import pytest


@pytest.fixture(autouse=True)
def python_back_end():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
