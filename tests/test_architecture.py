"""Imports run one way, --help loads nothing heavy, and the wheel works outside the checkout."""

import ast
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
#: Imports run down this list.
LAYERS = [
    "__main__",
    "__init__",
    "api",
    "cli",
    "publishing",
    "results",
    "simulation",
    "run",
    "config",
    "outputs",
    "inputs",
    "dust",
    "method",
    "backends",
    "sky",
    "errors",
]


def test_imports_run_one_way():
    assert len(list((ROOT / "gpusources").glob("*.py"))) <= 4
    for path in (ROOT / "gpusources").rglob("*.py"):
        owner = path.relative_to(ROOT / "gpusources").parts[0].removesuffix(".py")
        nodes = [
            node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        for name in (f"{node.module}.{alias.name}" for node in nodes for alias in node.names):
            if name.startswith("gpusources.") and (used := name.split(".")[1]) != "__version__":
                assert LAYERS.index(used) >= LAYERS.index(owner), (path, name)
                assert (owner, used) != ("outputs", "inputs"), (path, name)
            assert owner != "method" or not re.match(r"astropy|cupy|gpusources\.backends\.(cpu|cuda)", name), (
                path,
                name,
            )


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gpusources", "--help"], capture_output=True, text=True, check=True
    )
    assert "extract" in run.stdout and not re.search(r"\| +(numpy|astropy|numba|cupy|distributed)\b", run.stderr)


def test_the_wheel_has_the_kernels_and_the_report(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
    data = [
        *(ROOT / "kernels").iterdir(),
        *(path for path in (ROOT / "gpusources/outputs/report").iterdir() if path.is_file()),
    ]
    assert {"gpusources/" + path.relative_to(ROOT).as_posix().removeprefix("gpusources/") for path in data} <= names


def test_compiling_is_announced_once_and_cached_when_no_usual_folder_can_be_written(tmp_path):
    (tmp_path / "__pycache__").touch()  # files where numba would make its folders
    (tmp_path / "home").touch()
    (tmp_path / "loop.py").write_text(
        "from gpusources.backends import jit\n@jit.compiled\ndef double(x): return 2 * x\n"
        "with jit.announcing(lambda: print('compiling')): print(double(2), double(1.5))"
    )
    places = {
        "HOME": str(tmp_path / "home"),
        "XDG_CACHE_HOME": str(tmp_path / "home"),
        "TMPDIR": str(tmp_path),
        "NUMBA_CACHE_DIR": "",
    }
    runs = [
        subprocess.check_output([sys.executable, tmp_path / "loop.py"], env=os.environ | places, text=True)
        for _ in range(2)
    ]
    assert runs == ["compiling\n4 3.0\n", "4 3.0\n"]


def test_threads_follow_the_affinity(monkeypatch):
    from gpusources import backends

    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {2, 5, 7}, raising=False)
    assert backends.select("cpu").threads == 3


def test_the_functions_of_the_method_say_what_they_return_or_do():
    verbs = (
        "Return|Yield|Add|Enter|Find|Give|Iterate|Join|Learn|Let|Make|Measure|Offer|Put|Refuse|Replace|Set|Take|Tell"
    )
    silent = []
    for package in ("method", "dust", "backends/protocol"):
        for path in (ROOT / "gpusources" / package).rglob("*.py"):
            module = ast.parse(path.read_text(encoding="utf-8"))
            bodies = [module.body, *(node.body for node in module.body if isinstance(node, ast.ClassDef))]
            for function in (node for body in bodies for node in body if isinstance(node, ast.FunctionDef)):
                opening = (ast.get_docstring(function) or "").partition("\n")[0]
                if not function.name.startswith("__") and not re.fullmatch(rf"({verbs})\b.+\.", opening):
                    silent.append(f"{path.name}: {function.name}")
    assert silent == []
