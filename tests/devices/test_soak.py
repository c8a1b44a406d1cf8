import subprocess
import sys
from types import SimpleNamespace

import pytest

from devices.firmware_kit import needs
from devices.soak import soak
from scenes import ROOT

pytestmark = pytest.mark.slow


def test_no_sample_is_under_the_wrong_profile(tmp_path):
    counts = soak(tmp_path, 3000, reboot=0.004)
    assert (counts["slots"], counts["wrong"]) == (3000, 0)
    assert all(counts[fault] > 3 for fault in ("drop", "corrupt", "duplicate", "delay", "reboot", "reboots in a slot"))


def test_nor_through_a_server_that_is_killed_and_restarted(tmp_path):
    counts = soak(tmp_path, 1000, serve=True, reboot=0.004, restart=0.001)
    assert (counts["slots"], counts["wrong"]) == (1000, 0)
    assert counts["zmq reboot"] and counts["reboots in a slot"] and counts["zmq corrupt"]


def test_the_soak_does_catch_a_driver_that_confirms_nothing(tmp_path):
    assert soak(tmp_path, 200, reboot=0.05, wrap=lambda board: SimpleNamespace(apply=board.apply))["wrong"] > 0


def test_nor_when_a_fifth_of_all_frames_is_lost():
    needs()
    done = subprocess.run([sys.executable, ROOT / "benchmarks/lossy_link.py", "20000"], capture_output=True, text=True)
    assert done.returncode == 0 and "slots 20,000, wrong 0," in done.stdout, done
