"""The pytest plugin (docs/testing.md). Every pytest run loads it, so rishil is imported only when a test asks."""

import sys
from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from rishil.model.scene import Scene
    from rishil_sim.pytest_bench import BenchUnderTest


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("rishil")
    group.addoption("--rishil-scene", metavar="SCENE", help="the scene file of rishil_bench")
    group.addoption("--rishil-board", metavar="ADDRESS", help="run rishil_bench tests on this real board")
    group.addoption("--rishil-receiver", metavar="ADDRESS", help="and on this real receiver")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "rishil(*boards, **faults): run once on each emulated board (or 'all'), with these faults"
    )
    if config.option.rishil_receiver and not config.option.rishil_board:
        raise pytest.UsageError("--rishil-receiver needs --rishil-board: a real receiver hears no simulated board")
    if config.option.rishil_board and not config.option.rishil_scene:
        raise pytest.UsageError("--rishil-board needs --rishil-scene, which describes the board")
    if config.option.rishil_board and getattr(config.option, "numprocesses", None):
        raise pytest.UsageError("a real board serves one test at a time; leave out -n")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    marker = metafunc.definition.get_closest_marker("rishil")
    if marker and "rishil_driver" in metafunc.fixturenames and not metafunc.config.option.rishil_board:
        from rishil_sim.emulators.boards import FAULTS

        kinds = tuple(FAULTS) if marker.args == ("all",) else marker.args
        metafunc.parametrize("rishil_driver", kinds or ["zmq" if sys.platform == "win32" else "serial"], indirect=True)


@pytest.fixture
def rishil_driver(request: pytest.FixtureRequest) -> str:
    """The name of the board's driver in this test: `sim` unless a marker or --rishil-board says otherwise."""
    return getattr(request, "param", (request.config.option.rishil_board or "sim").partition(":")[0])


@pytest.fixture
def rishil_scene(request: pytest.FixtureRequest, rishil_driver: str) -> "Scene":
    """The scene of --rishil-scene, or a small one that suits the driver. Override this to use your own."""
    from rishil.files.scene import load_scene
    from rishil_sim.pytest_bench import scene_for

    path = request.config.option.rishil_scene
    return load_scene(request.config.invocation_params.dir / path) if path else scene_for(rishil_driver)


@pytest.fixture
def rishil_bench(
    request: pytest.FixtureRequest, rishil_driver: str, rishil_scene: "Scene"
) -> Iterator["BenchUnderTest"]:
    """A scene, a board and a receiver: simulated, emulated as the `rishil` marker says, or real."""
    from rishil.files.scene import load_scene
    from rishil.model.errors import InputError
    from rishil.scheduler.registry import stored_address
    from rishil_sim.emulators.boards import FAULTS
    from rishil_sim.emulators.faults import Faults
    from rishil_sim.pytest_bench import BenchUnderTest

    option, marker = request.config.option, request.node.get_closest_marker("rishil")
    faults = Faults(**marker.kwargs if marker else {})
    if option.rishil_board:
        if faults.chosen:
            pytest.skip("faults cannot be injected into a real board")
        # Even if the test has a scene of its own: only this one describes the real bench.
        scene = load_scene(request.config.invocation_params.dir / option.rishil_scene)
        receiver = option.rishil_receiver or stored_address("receiver", scene.receiver)
        bench = BenchUnderTest(scene, option.rishil_board, receiver)
    elif rishil_driver == "sim":
        if faults.chosen:
            pytest.fail("the board `sim` has no link to inject faults into; name an emulated one", pytrace=False)
        bench = BenchUnderTest(rishil_scene, "sim", "sim")
    else:
        if sys.platform == "win32" and rishil_driver in ("serial", "opensourceris", "ctlab"):
            pytest.skip("Windows has no pseudo-terminals")
        if every_board := marker and marker.args == ("all",):
            possible = {name: value for name, value in faults.chosen.items() if name in FAULTS[rishil_driver]}
            faults = Faults(**possible, seed=faults.seed)
        try:
            bench = BenchUnderTest.emulated(rishil_scene, rishil_driver, faults)
        except InputError as error:
            if every_board:
                pytest.skip(str(error))  # the scene's surface is not one that this board comes in
            raise
    with closing(bench):
        yield bench
