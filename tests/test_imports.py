"""Imports run one way, and the core needs only torch, NumPy and SciPy."""

import ast
import subprocess
import sys

from tests.support import ROOT

PACKAGE = ROOT / "torchbank"
ORDER = [
    {"_arguments", "_stored"},
    {"design"},
    {"_ops"},
    {"functional", "layout", "_module"},
    {"subbands"},
    {"banks"},
    {"filters"},
    {"features"},
    {"nn"},
    {"streaming"},
    {"plot"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
RANK = {part: rank for rank, parts in enumerate(ORDER) for part in parts}
SOURCES = sorted(PACKAGE.rglob("*.py"))


def part_of(names):
    return names[0]


def own_part(path):
    return part_of(path.relative_to(PACKAGE).with_suffix("").parts)


def imported_parts(path):
    folders = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*folders[: len(folders) + 1 - node.level], *(node.module or "").split(".")]
            yield from (part_of([*filter(None, base), alias.name]) for alias in node.names)


def test_imports_run_one_way():
    for path in SOURCES:
        for other in set(imported_parts(path)) - {own_part(path)}:
            rank = RANK.get(other, RANK["__init__"])
            assert rank < RANK[own_part(path)], f"{path} imports {other}"


def test_every_part_has_its_place():
    assert set(map(own_part, SOURCES)) == set(RANK)


def test_the_core_runs_without_the_extras():
    script = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['torchaudio', 'matplotlib', 'soundfile', 'onnx']))\n"
        "import torch, torchbank as tb\n"
        "print(tb.BandSpectrogram.mel(8000, 10)(torch.zeros(400)).shape)\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "torch.Size([10, 3])\n", done.stderr
