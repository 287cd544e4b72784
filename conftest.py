import contextlib
import os

import pytest
import torch

with contextlib.suppress(ImportError):  # The device tests run without it.
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, max_examples=30, deadline=None, database=None
    )
    settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
