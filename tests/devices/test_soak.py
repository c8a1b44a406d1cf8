from types import SimpleNamespace

import pytest

from devices.soak import soak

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
