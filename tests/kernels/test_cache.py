"""Checks that the cache of compiled loops never serves stale code, and never stops a run."""

import shutil

import pytest

from tests.support.processes import ROOT, python

pytestmark = pytest.mark.processes

CALLEE = """
from .runtime import compiled

@compiled
def inner():
    return {}
"""
CALLER = """
from .kernels.callee import inner
from .kernels.runtime import compiled

@compiled
def outer():
    return inner()
"""
# The cache makes no use of torch, which would take most of each process's time to import.
FAKE_TORCH = "import sys, unittest.mock; sys.modules[__name__] = unittest.mock.MagicMock()"
RUN = "from torch_adc.caller import outer; print('gives', outer())"
# Files can be made, and an index fits in one, but compiled code does not.
NEARLY_FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); "


@pytest.fixture
def installed(tmp_path):
    """Copy the package's compiler, and add a loop that calls a loop in another file."""
    kernels = tmp_path / "torch_adc" / "kernels"
    kernels.mkdir(parents=True)
    for name in "runtime.py", "cache.py":
        shutil.copy(ROOT / "torch_adc" / "kernels" / name, kernels)
    shutil.copy(ROOT / "torch_adc" / "internals.py", kernels.parent)
    for folder in kernels, kernels.parent:
        (folder / "__init__.py").touch()
    (tmp_path / "torch.py").write_text(FAKE_TORCH)
    (kernels / "callee.py").write_text(CALLEE.format(1))
    (kernels.parent / "caller.py").write_text(CALLER)
    assert "gives 1" in run(tmp_path)
    return tmp_path


def run(folder, code=RUN):
    environment = {"NUMBA_CACHE_DIR": "", "NUMBA_DEBUG_CACHE": "1"}
    return python("-B", "-c", code, cwd=folder, env=environment)


def test_a_changed_callee_is_compiled_again_even_after_a_full_disk(installed):
    (installed / "torch_adc/kernels/callee.py").write_text(CALLEE.format(2))
    output = run(installed, NEARLY_FULL_DISK + RUN)
    assert "gives 2" in output and "index saved" in output and "data saved" not in output
    assert "gives 2" in run(installed)


def test_damaged_files_are_replaced(installed):
    for path in (installed / "torch_adc/kernels").rglob("*.nbi"):
        path.write_bytes(b"")
    (code,) = (installed / "torch_adc/__pycache__").glob("*.nbc")
    code.write_bytes(code.read_bytes()[:500])
    assert "gives 1" in run(installed)
    output = run(installed)
    assert "gives 1" in output and "data loaded" in output and "saved" not in output
