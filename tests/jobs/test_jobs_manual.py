"""docs/jobs.md, followed from top to bottom against an emulated board and receiver."""

from pathlib import Path

import numpy as np
import pytest

import rishil
from jobs.job_kit import command
from manual import blocks
from rishil_sim.emulators.bench import default_kind, emulated_bench
from rishil_sim.world import World


@pytest.mark.slow
def test_every_job_of_the_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (setup,) = blocks("docs/jobs.md", "text")
    command(capsys, setup.splitlines()[0].removeprefix("rishil "))
    (hook,) = blocks("docs/jobs.md", "python")
    Path("turntable.py").write_text(hook)
    np.savetxt("patterns.txt", np.random.default_rng(0).integers(2, size=(40, 256)), "%d", "")
    world, said, power = World(scene := rishil.load_scene("scene.toml")), {}, {}
    with emulated_bench(world, default_kind(scene)) as bench:
        for line in "".join(blocks("docs/jobs.md", "sh")).splitlines():
            words = line.replace("$BOARD", bench.boards[0]).replace("$RECEIVER", bench.receivers[0]).split()
            said[line], power[line] = command(capsys, words[1:]).out, abs(world.signal()) ** 2

    def after(part, results=power):
        return next(result for line, result in results.items() if part in line)

    plain = after("--state 0")
    for part in ("scene.toml focus.csv", "--save best.txt", "$RECEIVER --focus", "--rate 2"):
        assert after(part) > 2 * plain, part
    assert after("--goal null") < plain / 30
    assert ", trusted" in after("rishil locate", said) and ", trusted" in after("--plan", said)
    assert after("--hook", said).count("turning to") == 41
    for name, beam_deg, step_deg in (("fan", 18, 2), ("pattern", -10, 3)):
        samples = np.concatenate([frame.slots.samples for frame in rishil.load_recording(name).frames()])
        levels_db, off_deg = 20 * np.log10(abs(samples)), abs(np.arange(-60, 61, step_deg) - beam_deg)
        assert off_deg[levels_db.argmax()] <= 3 and levels_db.max() > levels_db[off_deg > 10].max() + 4, name
    for page in ("fan.html", "pattern.html"):
        assert "Radiation pattern" in Path(page).read_text(encoding="utf-8")
