"""The benchmark starts, names its machine and prints tables."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.sweep
def test_chosen_sections_print_their_tables():
    command = [sys.executable, "benchmarks/run.py", "--seconds", "0", "--only", "banks", "streams"]
    env = {**os.environ, "PYTHONPATH": str(ROOT)}
    printed = subprocess.check_output(command, cwd=ROOT, env=env, text=True).splitlines()
    assert "torch " in printed[0]
    assert [line for line in printed if line.startswith("## ")] == ["## banks", "## streams"]
    assert sum(line.startswith("| `") for line in printed) == 7
