"""The same figures wherever the jobs run, and whatever interrupts them."""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, chdir
from functools import partial

import pytest

import rishil
import rishil_sim.workers.cluster
from manual import blocks
from rishil_sim.workers import Workers, complete, local
from scenes import cli, cli_json
from study.study_kit import command, command_json, fatal, jobs_done, noted, small_file, started, wait_until

JOBS = 24
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The command, and its figures on one worker."""
    scene = small_file(tmp_path_factory.mktemp("study"))
    arguments = ("study", scene, "--anywhere", "--method", "adaptive,random", "--slots", 12, "--trials", JOBS * 5 // 2)
    return arguments, command_json(*arguments)


def manual_lines():
    (block,) = [block for block in blocks("docs/studies.md", "sh") if block.startswith("dask")]
    return [line.split("#")[0] for line in block.splitlines()]


@pytest.fixture
def cluster(tmp_path):
    """The manual's scheduler, on loopback: its address, a function that starts workers, and its process."""
    distributed = pytest.importorskip("distributed")
    scheduler, worker, _ = manual_lines()
    with ExitStack() as stack:

        def start(line, *more):
            loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", *more]
            process = subprocess.Popen([sys.executable, "-m", *shlex.split(line), *loopback], cwd=tmp_path)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        def hire(count):
            workers = [start(worker.replace("tcp://HOST:8786", address), "--no-nanny") for _ in range(count)]
            with distributed.Client(address, timeout=100, set_as_default=False) as client:
                client.wait_for_workers(count, timeout=150)
            return workers

        card = tmp_path / "scheduler.json"
        process = start(scheduler.replace("HOST", "127.0.0.1").replace("8786", "0"), "--scheduler-file", card)
        wait_until(lambda: card.exists() and card.read_text().endswith("}"))
        address = json.loads(card.read_text())["address"]
        yield address, hire, process


def test_finished_jobs_are_not_run_again(tmp_path):
    log, trap, journal = tmp_path / "log", tmp_path / "trap", tmp_path / "journal"
    jobs = [partial(noted, log, number, trap if number == 3 else None) for number in range(6)]
    trap.touch()
    with pytest.raises(KeyboardInterrupt):
        complete(jobs, Workers(), journal, "these")
    trap.unlink()
    for _ in range(2):
        assert complete(jobs, Workers(), journal, "these") == [bytes([n]) for n in range(6)]
        assert log.read_text().split() == list("012345")
    complete(jobs, Workers(), journal, "others")
    assert log.read_text().split() == list("012345" * 2)


def test_a_file_that_is_no_journal_is_left_alone(tmp_path):
    (journal := tmp_path / "journal").write_text("my notes")
    with pytest.raises(rishil.InputError, match="cannot keep progress"):
        complete([bytes], Workers(), journal)
    assert journal.read_text() == "my notes"


def test_a_dead_local_worker_is_replaced(tmp_path):
    (fuse := tmp_path / "fuse").touch()
    assert complete([partial(bytes, 1), partial(fatal, fuse), bytes], Workers(2)) == [b"\0", b"survived", b""]
    assert not fuse.exists()


@pytest.mark.slow
def test_local_workers_that_keep_dying_are_an_error(monkeypatch):
    monkeypatch.setattr(local, "RESTARTS", 1)
    with pytest.raises(rishil.DeviceError, match="keep dying"):
        complete([fatal, fatal], Workers(2))


@pytest.mark.slow
def test_two_workers_give_the_figures_of_one(study):
    arguments, figures = study
    assert cli_json(*arguments, "--workers", 2) == figures


@posix
@pytest.mark.slow
@pytest.mark.parametrize(("stop", "workers"), [("SIGKILL", 1), ("SIGINT", 2)])
def test_an_interrupted_study_resumes(study, tmp_path, stop, workers):
    arguments, journal = (*study[0], "--out", tmp_path, "--json"), tmp_path / "progress.sqlite"
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a child inherits an ignored one
    with started(*arguments, "--workers", workers) as process:
        signal.signal(signal.SIGINT, previous)
        wait_until(lambda: jobs_done(journal) >= 3)
        process.send_signal(getattr(signal, stop))
        assert "Traceback" not in process.communicate(timeout=100)[1]
    assert 3 <= (kept := jobs_done(journal)) < JOBS
    done = cli(*arguments)
    assert f"{kept} of {JOBS} jobs are already done" in done.stderr
    assert list(map(json.loads, done.stdout.splitlines())) == study[1]


@pytest.mark.slow
def test_an_interrupted_codebook_resumes_to_the_same_file(tmp_path):
    make, out = ("codebook", small_file(tmp_path), "--spacing", 0.6), tmp_path / "table"
    with started(*make, "--out", out):
        wait_until(lambda: jobs_done(tmp_path / "table.progress") >= 3)
    assert not out.exists()
    assert "already done" in cli(*make, "--out", out, "--workers", 2).stderr
    command(*make, "--out", tmp_path / "whole")
    assert out.read_bytes() == (tmp_path / "whole").read_bytes()


@pytest.mark.slow
def test_a_cluster_gives_the_same_figures_even_if_a_worker_is_killed(study, cluster, tmp_path):
    (arguments, figures), (address, hire, scheduler) = study, cluster
    workers, journal = hire(2), tmp_path / "out/progress.sqlite"
    assert command_json(*arguments, "--scheduler", address) == figures

    with started(*arguments, "--scheduler", address, "--out", tmp_path / "out", "--json") as process:
        wait_until(lambda: jobs_done(journal) >= 3)
        workers[0].kill()
        assert jobs_done(journal) < JOBS
        printed, errors = process.communicate(timeout=200)
    assert list(map(json.loads, printed.splitlines())) == figures, errors

    make = ("codebook", arguments[1], "--spacing", 3, "--out")
    command(*make, tmp_path / "here")
    command(*make, tmp_path / "there", "--scheduler", address)
    assert (tmp_path / "here").read_bytes() == (tmp_path / "there").read_bytes()

    (tmp_path / "bench.toml").write_text(blocks("docs/studies.md", "toml")[0])
    with chdir(tmp_path):
        assert "anywhere" in command(*manual_lines()[2].replace("tcp://HOST:8786", address).split()[1:])

    with started(*arguments, "--trials", 5000, "--scheduler", address, "--out", tmp_path / "lost") as process:
        wait_until(lambda: jobs_done(tmp_path / "lost/progress.sqlite"))
        scheduler.kill()
        errors = process.communicate(timeout=200)[1]
    assert process.returncode == 3 and "jobs are kept" in errors and "Traceback" not in errors


@pytest.mark.slow
def test_a_scheduler_with_no_worker_is_an_error(cluster, monkeypatch):
    monkeypatch.setattr(rishil_sim.workers.cluster, "NO_WORKER_S", 3.0)
    with pytest.raises(rishil.DeviceError, match="no worker"):
        complete([bytes], Workers(scheduler=cluster[0]))


def test_a_silent_scheduler_is_an_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(rishil_sim.workers.cluster, "CONNECT_S", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(rishil.DeviceError, match="no Dask scheduler"):
        complete([bytes], Workers(scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}"))
