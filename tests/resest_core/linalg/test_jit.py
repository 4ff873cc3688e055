"""A copy of the compiler's module, in a package of two tiny kernels, run in fresh processes."""

import os
import shutil
import subprocess
import sys

import pytest

from resest_core.linalg import jit

pytestmark = pytest.mark.slow

INNER = "from package.room.jit import kernel\n@kernel\ndef inner():\n    return {}\n"
OUTER = """from package.inner import inner, kernel
@kernel
def outer():
    return inner()
print(outer(), len(outer.stats.cache_hits), outer.stats.cache_path)
"""


@pytest.fixture
def package(tmp_path):
    (tmp_path / "package" / "room").mkdir(parents=True)
    shutil.copy(jit.__file__, tmp_path / "package" / "room")
    (tmp_path / "package" / "inner.py").write_text(INNER.format(1))
    (tmp_path / "package" / "outer.py").write_text(OUTER)
    return tmp_path / "package"


def run(package, **variables):
    ours = ("NUMBA_CACHE_DIR", "CACHE_DIRECTORY", "XDG_CACHE_HOME")
    environment = {k: v for k, v in os.environ.items() if k not in ours} | variables
    command = [sys.executable, "-B", "-c", "import package.outer"]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).split()


def test_a_change_to_one_kernel_reaches_its_callers_in_other_files(package):
    assert [run(package)[:2] for _ in range(2)] == [["1", "0"], ["1", "1"]]
    (package / "inner.py").write_text(INNER.format(2))
    assert run(package)[:2] == ["2", "0"]
    assert len(list(package.glob("__pycache__/kernels-*"))) == 1


def test_it_falls_back_to_a_folder_that_is_writable(package, tmp_path):
    (blocked := package / "__pycache__").touch()  # not even root can make a folder in a file
    assert run(package, HOME=str(blocked), CACHE_DIRECTORY=str(tmp_path / "unit"))[0] == "1"
    assert list(tmp_path.glob("unit/kernels-*/*/*.nbc"))
    value, _, private = run(package, HOME=str(blocked), TMPDIR=str(tmp_path))
    assert value == "1" and private.startswith(str(tmp_path / "resest-kernels-"))
    assert not list(tmp_path.glob("resest-kernels-*"))
