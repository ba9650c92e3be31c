import signal

import pytest
import torch

from ..helpers import LOOPBACK, output, python
from .ranked import CASES, solve


def two_ranks(folder, phase, codes):
    ranks = [
        python("-m", "tests.engines.ranked", folder, rank, phase, env=LOOPBACK) for rank in (0, 1)
    ]
    for process, code in zip(ranks, codes, strict=True):
        output(process, code)
    return [torch.load(folder / f"{phase}{rank}.pt") for rank in (0, 1)]


@pytest.mark.slow
def test_two_gloo_processes(tmp_path):
    first, second = two_ranks(tmp_path, "start", (0, -signal.SIGKILL))
    for case in CASES:
        assert first[case] == second[case], case
        assert first[case][0] == pytest.approx(solve(case)[0], rel=1e-5), case
    assert first["stopped"] == second["stopped"] and first["stopped"][2:] == ("STOPPED", 4)
    assert first["timed"] == second["timed"] and first["timed"][2] == "TIME_LIMIT"
    assert (first["raised"], second["raised"]) == ("RankError", "ZeroDivisionError")
    assert (first["refused"], second["refused"]) == ("RankError", "InputError")
    assert first["unlike"] == second["unlike"] == "InputError"
    assert "Pass the plain module" in first["wrapped"]
    assert first["one limit"] == second["one limit"]
    assert first["lost"] == "RankError"

    assert len(torch.load(tmp_path / "rank0.pt")["history"]["best"]) > 5
    for resumed in two_ranks(tmp_path, "resume", (0, 0)):
        assert resumed["resumed"] == first["default"]
    assert (tmp_path / "logs0").exists()
    assert not (tmp_path / "logs1").exists() and not (tmp_path / "rank1.pt").exists()
