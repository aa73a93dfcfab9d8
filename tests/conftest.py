import os

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """The tests neither read nor fill the user's cache of compiled kernels."""
    os.environ["GREYBOX_CACHE"] = str(tmp_path_factory.mktemp("kernels"))
