"""One module or package for each kind of receiver. docs/receivers.md explains their options."""

from rishil.model.errors import InputError
from rishil.model.scene import Scene


def refuse_band(scene: Scene, reason: str) -> None:
    """For a receiver that cannot sweep. `reason` is a clause such as "the scpi receiver reads power"."""
    if scene.band:
        raise InputError(
            f"a [band] needs complex samples at each of its frequencies, and {reason}; remove [band] from the scene, "
            "or use a network analyzer (vna:), an SDR or a Wi-Fi card"
        )
