import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("JAXDRIFT_DATA"):
        pytest.skip("JAXDRIFT_DATA is not set")
    return Path(os.environ["JAXDRIFT_DATA"])


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
