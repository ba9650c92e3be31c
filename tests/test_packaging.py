import shutil
import subprocess

import pytest

from .helpers import ROOT, output, python


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout(source, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(
        ROOT / "torchrisk", copy / "torchrisk", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        output(python("-m", "build", "--wheel", "--no-isolation", copy, cwd=tmp_path))
        (target,) = (copy / "dist").glob("*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        for command in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "copy"]):
            subprocess.run(["git", *command], cwd=copy, check=True)
        target = f"git+{copy.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    output(python("-m", "pip", "install", *offline, "--target", site, target))
    code = (
        "import torch, torchrisk as tr\n"
        "cost = torch.nn.Linear(1, 1)\n"
        "result = tr.minimize(cost, [[1.0]], tr.CVaR(), bounds=(1, 2), log_dir='r')\n"
        "tr.certify(abs, torch.rand, [tr.Limit('cost', tr.VaR(), 2)]).save('report.html')\n"
        "print(tr.__file__, result.value)"
    )
    printed = output(python("-c", code, cwd=tmp_path, env={"PYTHONPATH": str(site)}))
    assert printed.split()[-2:] == [str(site / "torchrisk" / "__init__.py"), "2.0"]
    assert (site / "torchrisk" / "py.typed").exists()
    assert "Certified: abs" in (tmp_path / "report.html").read_text("utf-8")
