"""docs/measuring-accuracy.md as a reader would follow it, in the simulator."""

import shlex
from pathlib import Path

import pytest

from manual import blocks
from study.study_kit import command

PAGE = "docs/measuring-accuracy.md"


@pytest.mark.slow
def test_the_page_s_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rishil.report.canvas.rendered", lambda *_: b"")  # test_campaign.py draws them
    Path("stops.csv").write_text(*blocks(PAGE, "csv"))
    Path("mine.py").write_text(*blocks(PAGE, "python"))
    printed = ""
    for line in "".join(blocks(PAGE, "sh")).replace("\\\n", "").splitlines():
        words = ["sim" if word.startswith("$") else word for word in shlex.split(line)[1:]]
        printed += command(*(each for word in words for each in (Path().glob(word) if "*" in word else [word])))
    assert printed.count(" slots at 3 stops") == 4 + 2 + 4
    assert "5 fixes against the truth" in printed and "UNTRUSTED" not in printed
