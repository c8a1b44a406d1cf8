"""A genetic search for the most power. Kill it and start it again: it goes on from its recording.

Run `rishil init --preset lab` first, for scene.toml. For a real bench, put its addresses in place of "sim".
"""

import numpy as np

import rishil

SLOTS, PARENTS, MUTATION = 1500, 16, 0.01
scene = rishil.load_scene("scene.toml")
shape, state_count = (scene.surface.rows, scene.surface.columns), scene.surface.state_count

with (
    rishil.open_board("sim", scene) as board,
    rishil.open_receiver("sim", scene) as receiver,
    rishil.open_bench(scene, board, receiver, out="genetic", resume=True) as bench,
):
    while len(bench) < SLOTS:
        rng = np.random.default_rng(len(bench))
        child = rng.integers(state_count, size=shape)
        if len(bench) >= 2 * PARENTS:  # breed from the strongest so far, those of earlier runs included
            mother, father = rng.permutation(bench.states[np.argsort(-abs(bench.samples))[:PARENTS]])[:2]
            child = np.where(rng.random(shape) < MUTATION, child, np.where(rng.random(shape) < 0.5, mother, father))
        bench.measure(child, label=f"generation {len(bench) // PARENTS}")
    levels_db = 20 * np.log10(abs(bench.samples))
    rishil.apply(scene, board, bench.states[levels_db.argmax()])
print(f"{levels_db.max() - np.median(levels_db[: 2 * PARENTS]):.1f} dB over a random profile, in {len(bench)} slots")
