"""The commands and files on the manual's page work as written."""

import re
from pathlib import Path

from tests.support import ROOT

PAGE = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")


def test_the_commands_run(noise, run):
    noise("song.flac", 20_000, rate=44_100)
    commands = re.findall(r"^torchbank (.*)$", PAGE, re.MULTILINE)
    assert {command.split()[0] for command in commands} == {
        *("demo", "design", "split", "analyze", "eq", "cqt")
    }
    for command in commands:
        assert run(command)
    assert Path("bands/song_00_0-250Hz.wav").is_file()


def test_the_three_files_are_the_same(noise, run):
    noise()
    printed = []
    for kind, text in re.findall(r"```(text|json|toml)\n(.*?)```", PAGE, re.DOTALL):
        Path(f"gains.{kind}").write_text(text)
        printed.append(run(f"eq in.wav --gains gains.{kind} -o out.wav --force"))
    assert printed == [run("eq in.wav --edges 250,1k,4k --gains 0,-3,2,0 -o out.wav --force")] * 3
