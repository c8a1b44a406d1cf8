"""docs/studies.md as a reader would follow it. The lines that start a cluster are run in test_workers.py."""

import re
import shlex
from pathlib import Path

import pytest

from manual import ROOT, blocks
from study.study_kit import command, table

PAGE = "docs/studies.md"


@pytest.mark.slow
def test_the_page_s_commands_and_code_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bench.toml").write_text(*blocks(PAGE, "toml"))
    for line in "".join(block for block in blocks(PAGE, "sh") if not block.startswith("dask")).splitlines():
        printed = command(*shlex.split(line)[1:])
        assert printed and "UNTRUSTED" not in printed, line
    exec("".join(blocks(PAGE, "python")), names := {})
    assert names["fix"].trusted and names["result"].figures["trials"] == 10

    studies = (ROOT / PAGE).read_text(encoding="utf-8").split("`--out DIR` writes:")[1].split("\n\nColumns")[0]
    named = set(re.findall(r"`([\w.]+)`", "".join(re.findall(r"^\|[^|]*", studies, re.M))))
    assert named <= {*table(Path("results/study.csv"))[0], *(path.name for path in Path("results").iterdir())}
    assert len(named) > 10
