"""The package as it is installed, and the code in its documents."""

import os
import re
import runpy
import subprocess
import sys
import zipfile

import pytest

import torchdec
from tests.helpers import ROOT, rows_of, svm_objective, svm_optimum
from torchdec.support.compiling import compiled

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_importing_loads_no_heavy_extras():
    code = (
        "import sys, torch, torchdec;"
        "torchdec.DecentralizedOptimizer(torch.nn.Linear(1, 1), torchdec.networks.Ring(3), rounds=1);"
        "print({'hydra', 'tensorboard', 'pandas', 'sklearn', 'cvxpy', 'numba', 'torch._dynamo'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_name_is_there_after_a_plain_import():
    code = "import torchdec; [getattr(torchdec, name) for name in [*dir(torchdec), 'optimizer']]; print(dir(torchdec))"
    assert "'DecentralizedOptimizer'" in subprocess.check_output([sys.executable, "-c", code], text=True)
    with pytest.raises(AttributeError, match="nothing"):
        torchdec.nothing  # noqa: B018


def test_compiling_needs_no_cache():
    without_a_file = eval("lambda x: 2 * x")
    assert compiled()(without_a_file)(4) == 8


def test_the_wheel_runs_from_any_folder(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    (tmp_path / "site/torchdec/conf/problem/svm.yaml").rename(tmp_path / "site/torchdec/conf/problem/shipped.yaml")
    line = [sys.executable, "-m", "torchdec", "problem=shipped", "rounds=2", "engine=autograd", "exact=false"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert "test accuracy" in subprocess.check_output(line, cwd=tmp_path, env=environment, text=True)


def test_the_reference_is_that_of_the_docstrings():
    made = runpy.run_path(ROOT / "docs/make_reference.py")
    assert made["PAGE"].read_text(encoding="utf-8") == made["page"](), "Run python docs/make_reference.py."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(code, str(page), "exec"), names)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
    if page.name == "README.md":
        x, y = names["x"].double(), names["y"]
        assert svm_objective(rows_of(names["optimizer"]), x, y, 0.01).max() < 1.01 * svm_optimum(x, y, 0.01)
