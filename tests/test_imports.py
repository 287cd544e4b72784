"""Imports run one way, and the core needs only torch, NumPy and SciPy."""

import ast
import subprocess
import sys

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "torchbank"
ORDER = [
    {"_arguments"},
    {"design", "functional"},
    {"layout", "designed"},
    {"subbands"},
    {"banks"},
    {"layers"},
    {"plot"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
RANK = {part: rank for rank, parts in enumerate(ORDER) for part in parts}


def imported_parts(path):
    inside = path.relative_to(PACKAGE).parts
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == len(inside):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.split(".")[0] for name in names)


@pytest.mark.parametrize("part", sorted(RANK))
def test_imports_run_one_way(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/*.py")]:
        for other in imported_parts(path):
            assert RANK.get(other, RANK["__init__"]) < RANK[part], f"{path.name} imports {other}"


def test_every_part_has_its_place():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__pycache__", "py"} == set(RANK)


def test_the_core_runs_without_the_extras():
    script = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['torchaudio', 'matplotlib', 'soundfile', 'onnx']))\n"
        "import torch, torchbank as tb\n"
        "print(tb.BandSpectrogram.mel(8000, 10)(torch.zeros(400)).shape)\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "torch.Size([10, 3])\n", done.stderr
