"""Find a simulated user with no prior, then follow one who walks. Run `rishil init` first, for scene.toml."""

import math
from itertools import islice

import rishil

scene = rishil.load_scene("scene.toml")

user = (-1.5, 3.0, 0.4)
standing = scene.replace(simulation={"user_m": [user]})
with rishil.open_board("sim", standing) as board, rishil.open_receiver("sim", standing) as receiver:
    fix = rishil.run(standing, board, receiver, slots=40)
print(f"found at {fix.position_m.round(3)} m, trusted: {fix.trusted}")
print(f"error {1e3 * math.dist(fix.position_m, user):.1f} mm, limit {1e3 * rishil.bound(scene, user):.1f} mm")

circle = {"centre_m": [0, 3, 0.5], "radius_m": 0.95, "speed_m_s": 1}
walking = scene.replace(simulation={"user_m": [], "circle": circle, "slot_s": 100e-6})
with rishil.open_board("sim", walking) as board, rishil.open_receiver("sim", walking) as receiver:
    for fix in islice(rishil.track(walking, board, receiver, rate_hz=25), 10, 50, 10):
        print(f"{fix.time_s:.1f} s: at {fix.position_m.round(2)} m, {math.hypot(*fix.velocity_m_s):.2f} m/s")
