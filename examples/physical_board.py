"""Locate a receiver through a physical board, and keep what was measured if a device fails.

    python examples/physical_board.py scene.toml --board serial:/dev/ttyUSB0 --receiver zmq:tcp://HOST:PORT --out first

With no arguments it runs on an emulated board and receiver, through the same drivers. See docs/boards.md.
"""

import argparse
import sys

import rishil


def locate(scene: rishil.Scene, board_address: str | None, receiver_address: str | None, out: str | None) -> None:
    # With no address, the one under [board] or [receiver] is used. `with` releases the ports, whatever happens.
    with rishil.open_board(board_address, scene) as board, rishil.open_receiver(receiver_address, scene) as receiver:
        show(rishil.run(scene, board, receiver, slots=40, out=out))


def show(fix: rishil.Fix) -> None:
    x, y, z = fix.position_m
    verdict = "trusted" if fix.trusted else "UNTRUSTED"
    print(f"({x:.3f}, {y:.3f}, {z:.3f}) m +/- {fix.sigma_m * 1e3:.2g} mm from {fix.slots} slots, {verdict}")
    for warning in fix.warnings:
        print(f"warning: {warning}")


def rehearse(out: str | None) -> None:
    from rishil_sim.emulators.bench import default_kind, emulated_bench
    from rishil_sim.world import World

    scene = rishil.Scene.model_validate(
        {
            "carrier_hz": 5.53e9,
            "base_station_m": [-0.5, 1, 0],
            "surface": {"rows": 16, "columns": 16, "bits": 1},
            "region": {"min_m": [-0.5, 0.3, -0.3], "max_m": [0.5, 1.2, 0.3]},
            "simulation": {"user_m": [0.2, 0.6, 0.1]},
        }
    )
    with emulated_bench(World(scene), default_kind(scene)) as bench:
        print(f"emulated: {bench.boards[0]} and {bench.receivers[0]}, with the user at (0.2, 0.6, 0.1) m")
        locate(scene, bench.boards[0], bench.receivers[0], out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scene", nargs="?", help="the scene file")
    parser.add_argument("--board", metavar="ADDRESS")
    parser.add_argument("--receiver", metavar="ADDRESS")
    parser.add_argument("--out", metavar="REC", help="record each slot as it finishes")
    given = parser.parse_args()
    try:
        if given.scene:
            locate(rishil.load_scene(given.scene), given.board, given.receiver, given.out)
        elif given.board or given.receiver:
            parser.error("a real device needs a scene file; `rishil init` writes one")
        else:
            rehearse(given.out)
    except rishil.DeviceError as error:
        for fix in error.fixes:  # from the slots that were finished, if there were enough
            show(fix)
        sys.exit(f"a device failed: {error}")
    except rishil.InputError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
