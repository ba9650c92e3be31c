import gc
import os

# Before NumPy loads. The idle threads of its BLAS would spin on the other worker's core.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
# Inductor would start a pool of compilers, and a Python for each instruction set that it tries.
os.environ.update(TORCHINDUCTOR_COMPILE_THREADS="1", TORCHINDUCTOR_VEC_ISA_OK="1")

import loky
import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
torch.set_num_threads(1)


def pytest_collection_finish():
    """Otherwise every full collection walks through all of PyTorch's and JAX's objects."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHRISK_CACHE_DIR", str(tmp_path_factory.mktemp("kernels")))
        yield


@pytest.fixture(scope="session")
def pool():
    """Two workers for all the tests, since each takes seconds to start."""
    with loky.ProcessPoolExecutor(2) as executor:
        yield executor


@pytest.fixture
def without_xla(monkeypatch):
    monkeypatch.setattr("torchrisk._engines.choice.has_xla", lambda: False)


@pytest.fixture(autouse=True)
def _seed():
    torch.default_generator.manual_seed(0)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
