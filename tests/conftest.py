import gc
import os
import tempfile

import numpy as np
import pytest


def pytest_configure(config):
    """One cache of compiled programs for the whole run, its workers and the commands that it starts."""
    gc.set_threshold(100_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "SWEEP_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        os.environ["SWEEP_CACHE_DIR"] = folder.name
        config.add_cleanup(folder.cleanup)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def compiled():
    """Small batches are compiled too."""
    from sweep.runtime.policy import forced

    with forced("compiled"):
        yield


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64():
        yield
