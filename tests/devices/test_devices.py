import pytest
from torch.utils import backend_registration

from ..helpers import ROOT, output, python


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this PyTorch cannot have a backend that is written in Python",
)
def test_on_a_simulated_device():
    checks = ["tests/devices/checks.py", "-q", "--tb=short", "-p", "no:cacheprovider"]
    assert " passed" in output(python("-m", "pytest", *checks, cwd=ROOT))
