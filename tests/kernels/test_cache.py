"""Whatever state a run leaves the cache in, the next is right, and the one after it compiles nothing."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import demcompare

KERNELS = """
import numpy as np
from demcompare.kernels.jit import kernel

@kernel
def scaled(values):
    return values[0] * 2

@kernel
def filled(n):
    out = np.empty(n)
    out[0] = n
    return out

@kernel
def first_caller(n):
    return filled(n)

@kernel
def second_caller(n):
    return filled(n + 1)
"""
PREAMBLE = """
import os, sys, numpy as np
floats, integers = np.array([1.5]), np.array([5])

def around_renames(hook):
    rename = os.replace
    os.replace = lambda *paths: hook(lambda: rename(*paths), str(paths[1]))

def compilations():
    return sum(sum(each.stats.cache_misses.values()) for each in vars(toy).values() if hasattr(each, "py_func"))
"""
SCALE = "print(toy.scaled(floats), compilations())"


class Runs:
    """Processes that share a module of kernels and a cache."""

    def __init__(self, folder):
        self.source, self.cache = folder / "toy.py", folder / "cache"
        self.source.write_text(KERNELS)
        path = os.pathsep.join([str(folder), str(Path(demcompare.__file__).parents[1])])
        self.env = os.environ | {"NUMBA_CACHE_DIR": str(self.cache), "PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"}

    def command(self, code, before=""):
        return [sys.executable, "-c", f"{PREAMBLE}\n{before}\nimport toy\n{code}"]

    def __call__(self, code, before="", status=0):
        done = subprocess.run(self.command(code, before), env=self.env, capture_output=True, text=True, timeout=120)
        assert done.returncode == status, done.stderr
        return done.stdout.strip()

    def files(self, name):
        """Largest first: that one holds machine code."""
        return sorted(self.cache.rglob(f"toy.{name}-*"), key=lambda file: -file.stat().st_size)

    def upgrade(self):
        self.source.write_text(KERNELS.replace("* 2", "* 10"))


@pytest.fixture
def run(tmp_path):
    return Runs(tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("hook", ["kill()", "(rename(), kill())"], ids=["before a rename", "after a rename"])
@pytest.mark.slow
def test_a_run_killed_after_an_upgrade_does_not_bring_back_the_old_code(run, hook):
    assert run(SCALE) == "3.0 1"
    run.upgrade()
    killer = f"kill = lambda: os.kill(os.getpid(), 9); around_renames(lambda rename, path: {hook})"
    run(SCALE, killer, status=-signal.SIGKILL)
    assert run(SCALE).startswith("15.0 ")
    assert run(SCALE) == "15.0 0"


@pytest.mark.slow
def test_two_processes_save_different_signatures_at_once(run):
    other = run.command("toy.scaled(integers)")
    overtaken = f"""
import subprocess
def overtake(rename, path):
    if not path.endswith(".nbc") and not globals().get("overtaken"):
        globals()["overtaken"] = subprocess.run({other!r}, check=True)
    rename()
around_renames(overtake)
"""
    assert run(SCALE, overtaken) == "3.0 1"
    assert run("print(toy.scaled(floats), toy.scaled(integers), compilations())") == "3.0 10 0"


def test_the_code_of_another_signature_is_not_run(run):
    run("toy.scaled(floats), toy.scaled(integers)")
    first, second = run.files("scaled")[:2]
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    both = "print(toy.scaled(floats), toy.scaled(integers), compilations())"
    assert run(both) == "3.0 10 2"
    assert run(both) == "3.0 10 0"


@pytest.mark.parametrize("damage", ["truncated", "zeros in the machine code"])
def test_a_damaged_file_is_replaced(run, damage):
    run(SCALE)
    file = run.files("scaled")[0]
    stored = file.read_bytes()
    file.write_bytes(stored[:1000] if damage == "truncated" else stored[:400] + bytes(600) + stored[1000:])
    assert run(SCALE) == "3.0 1"
    assert run(SCALE) == "3.0 0"


def test_code_from_before_an_upgrade_is_not_saved_as_the_new(run):
    upgrade = "open(toy.__file__, 'w').write(text.replace('* 2', '* 10'))"
    assert run(f"text = open(toy.__file__).read(); {upgrade}; {SCALE}") == "3.0 1"
    assert run(SCALE) == "15.0 1"


def test_callers_and_callees_from_different_processes_link(run):
    """Numba numbers its symbols from 1 in each process, which would give both copies of `filled` the same name."""
    run("toy.first_caller(2)")
    for file in run.files("filled"):
        file.unlink()
    calls = "print(toy.first_caller(2)[0], toy.second_caller(2)[0], toy.filled(4)[0], compilations())"
    assert run(calls) == "2.0 3.0 4.0 2"
    assert run(calls) == "2.0 3.0 4.0 0"


def test_closures_do_not_share_their_code(run):
    closures = """
def adder(n):
    return kernel(lambda x: x + n)
"""
    run.source.write_text(KERNELS + closures)
    assert run("print(toy.adder(1)(1), toy.adder(2)(1))") == "2 3"


def test_loading_does_not_import_the_compiler(run):
    code = "toy.filled(1); print('numba.np.linalg' in sys.modules)"
    assert [run(code), run(code)] == ["True", "False"]


def test_without_the_shortcut_the_cache_still_loads(run):
    run(SCALE)
    assert run(f"import numba.core.runtime; del numba.core.runtime.rtsys; {SCALE}") == "3.0 0"


@pytest.mark.parametrize(
    "name", ["caching.NullCache", "compiler.CompileResult._rebuild", "codegen.CPUCodegen.magic_tuple"]
)
def test_kernels_compile_when_a_private_name_of_numba_is_gone(run, name):
    run(SCALE)
    # Numba itself imports some of these names when it first compiles.
    assert run(SCALE, f"import numba; numba.njit(lambda: 0)(); del numba.core.{name}") == "3.0 1"


def test_nothing_is_saved_if_symbols_cannot_be_made_unique(run):
    assert run(f"import demcompare.kernels.cache as cache; cache.FunctionIdentity = lambda: 0; {SCALE}") == "3.0 1"
    assert not run.files("scaled")
