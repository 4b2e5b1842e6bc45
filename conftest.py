"""Settings for the tests and for the examples in docstrings."""

import gc
import os

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
# Numba and torch's tracers make millions of small objects, and collecting is a tenth of their time.
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace["torch"] = torch
