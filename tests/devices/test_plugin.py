"""The pytest plugin, as someone else's suite meets it. An emulated bench stands in for the real one."""

import numpy as np
import pytest

from devices.device_kit import posix, saved
from manual import ROOT

EXAMPLE = ROOT / "examples/test_with_pytest.py"
QUICKLY = ["-p", "no:cacheprovider", "-p", "no:hypothesispytest", "-p", "no:timeout"]


@pytest.fixture
def run(pytester, monkeypatch):
    # In this process, where numpy's modules must outlive the inner run.
    monkeypatch.setattr("_pytest.pytester.SysModulesSnapshot.restore", lambda self: None)

    def run(source, *flags):
        pytester.makepyfile(**{pytester.path.name: source})  # so each inner module needs a name of its own
        return pytester.runpytest_inprocess(*QUICKLY, *flags)

    return run


def test_an_unrelated_suite_gets_no_warning_and_no_heavy_import(pytester):
    pytester.makepyfile("""
        import sys

        def test_it(pytestconfig):
            assert pytestconfig.pluginmanager.has_plugin("rishil")
            assert not sys.modules.keys() & {"rishil", "numpy", "zmq", "serial", "pydantic"}
    """)
    pytester.runpytest_subprocess(*QUICKLY, "-W", "error", "--strict-markers").assert_outcomes(passed=1, warnings=0)


@posix
def test_the_example_passes_on_emulators(run):
    run(EXAMPLE.read_text()).assert_outcomes(passed=10)


@pytest.mark.rishil("zmq")
@pytest.mark.parametrize("with_receiver", [True, False])
def test_the_option_points_the_same_tests_at_real_devices(rishil_bench, run, pytester, with_receiver):
    scene = rishil_bench.scene.replace(board={"address": None}, receiver={"address": None})
    flags = [f"--rishil-scene={saved(scene, pytester.path).name}", f"--rishil-board={rishil_bench.board_address}"]
    flags += [f"--rishil-receiver={rishil_bench.scene.receiver.address}"] * with_receiver
    run(EXAMPLE.read_text(), *flags).assert_outcomes(passed=1 + with_receiver, skipped=3 - with_receiver)
    assert np.array_equal(rishil_bench.emulator.states, np.eye(12, 16))


@pytest.mark.rishil("serial")
def test_without_the_option_no_address_in_the_scene_is_opened(rishil_bench, run, pytester):
    source = """
        import numpy, pytest

        def test_simulated(rishil_bench):
            rishil_bench.board.apply(numpy.ones((12, 16), int))

        @pytest.mark.rishil("all")
        def test_emulated(rishil_bench):
            test_simulated(rishil_bench)
    """
    # The four published boards do not come as 12 x 16 with 2 bits.
    run(source, f"--rishil-scene={saved(rishil_bench.scene, pytester.path)}").assert_outcomes(passed=4, skipped=4)
    assert not rishil_bench.emulator.injected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--rishil-board=sim"], "needs --rishil-scene"),
        (["--rishil-receiver=sim"], "needs --rishil-board"),
        (["--rishil-board=sim", "--rishil-scene=s.toml", "-n2"], "one test at a time"),
    ],
)
def test_options_that_cannot_work_are_refused(run, flags, message):
    result = run("def test_it(): pass", *flags)
    assert result.ret == pytest.ExitCode.USAGE_ERROR and message in result.stderr.str()


@pytest.mark.parametrize(
    ("marker", "message"),
    [
        ("'serail'", "did you mean 'serial'"),
        ("'openris', corrupt=0.1", "has no fault 'corrupt'"),
        ("'zmq', drop=5", "probabilities from 0 to 1"),
        ("'zmq', dorp=0.1", "dorp"),
        ("'sim', drop=0.1", "no link to inject"),
    ],
)
def test_a_marker_that_cannot_work_is_an_error(run, marker, message):
    result = run(f"import pytest\n@pytest.mark.rishil({marker})\ndef test_it(rishil_bench): pass", "--tb=line")
    result.assert_outcomes(errors=1)
    assert message in result.stdout.str()
