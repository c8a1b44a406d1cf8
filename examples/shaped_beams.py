"""A wide beam, a null towards an interferer, and low sidelobes: each is a goal over several directions.

Run `rishil init --preset lab` first, for scene.toml. This writes shaped_beams.png.
"""

import numpy as np
from matplotlib.figure import Figure

import rishil

scene = rishil.load_scene("scene.toml").replace(surface={"bits": 2})  # with 1 bit, every beam has a mirror image
azimuths = np.arange(-90, 91, 2)
channel = rishil.channel_of(scene, directions_deg=[(azimuth, 0) for azimuth in azimuths])


def power(samples, centre, nearest, farthest):
    """In the directions that lie so many degrees from `centre`. Samples are (..., directions, points)."""
    apart = abs(azimuths - centre)
    return np.mean(abs(samples[..., (nearest <= apart) & (apart <= farthest), :]) ** 2, -1)


goals = {
    "wide beam, from -10° to 30°": lambda y: power(y, 10, 0, 20).min(-1),
    "beam to 10°, null from 22° to 26°": lambda y: power(y, 10, 0, 0)[..., 0] - 300 * power(y, 24, 0, 2).max(-1),
    "beam to 10°, low sidelobes": lambda y: power(y, 10, 0, 0)[..., 0] - 30 * power(y, 10, 14, 180).max(-1),
}
steered = abs(channel.predict(rishil.steer(scene, azimuth_deg=10)))[:, 0]
shaped = [abs(channel.predict(channel.best(goal)))[:, 0] for goal in goals.values()]

figure = Figure((11, 3), layout="constrained")
for axes, title, pattern in zip(figure.subplots(1, 3, sharey=True), goals, shaped, strict=True):
    for amplitudes, colour, label in ((steered, "0.7", "steered to 10°"), (pattern, "C0", "best for the goal")):
        axes.plot(azimuths, 20 * np.log10(amplitudes / steered.max() + 1e-9), color=colour, label=label)
    axes.set(title=title, xlabel="azimuth (°)", ylim=(-50, 3))
figure.axes[0].set_ylabel("dB from the steered peak")
figure.axes[0].legend(loc="lower center")
figure.savefig("shaped_beams.png")
