import os

import pytest

# One thread for each test process: the matrices are small, and the processes already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """The tests neither read nor fill the user's cache of compiled kernels."""
    os.environ["GREYBOX_CACHE"] = str(tmp_path_factory.mktemp("kernels"))


@pytest.fixture(autouse=True, scope="session")
def no_helpers():
    """Many tests watch or patch a search, which needs it in one process. test_helpers.py turns them on."""
    from greybox_suite import _parallel

    _parallel._MOST_HELPERS = 0
