import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import coast_spark as cs
from coast_spark import cli
from coast_spark.runtime.errors import spark_call
from coast_spark.runtime.interrupts import stop_if_interrupted
from coast_spark.runtime.threads import side_work

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals")


def handlers():
    return signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)


@pytest.fixture(autouse=True)
def handlers_are_put_back():
    inherited = signal.getsignal(signal.SIGINT)
    if inherited is signal.SIG_IGN:  # as in a shell's background job
        signal.signal(signal.SIGINT, signal.default_int_handler)
    before = handlers()
    yield
    assert handlers() == before
    signal.signal(signal.SIGINT, inherited)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(process):
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False


@contextmanager
def ctrl_c_when(marker):
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        pool.submit(lambda: (wait_until(marker.exists), os.kill(os.getpid(), signal.SIGINT)))
        yield


def test_the_users_handlers_stay_in_place():
    received, before = [], handlers()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: received.append(number))
    with spark_call():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGTERM)
    for number, handler in zip((signal.SIGINT, signal.SIGTERM), before):
        signal.signal(number, handler)
    assert received == [signal.SIGINT, signal.SIGTERM]


@pytest.mark.parametrize("becomes", [None, RuntimeError("no compiled object yet")])
def test_ctrl_c_arrives_even_if_a_library_swallows_or_replaces_it(becomes):
    with pytest.raises(KeyboardInterrupt), spark_call():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if becomes:
                raise becomes from None


def test_the_command_exits_with_130_after_ctrl_c(monkeypatch):
    monkeypatch.setattr(cli, "parse", lambda arguments: signal.raise_signal(signal.SIGINT))
    assert cli.main([]) == 130


def test_a_second_ctrl_c_does_not_cut_the_clean_up_short():
    cleaned = []
    with pytest.raises(KeyboardInterrupt), spark_call():
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            signal.raise_signal(signal.SIGINT)
            cleaned.append(True)
    assert cleaned


def test_side_work_has_stopped_when_ctrl_c_arrives():
    started, ended = threading.Event(), []

    def work():
        started.set()
        try:
            wait_until(stop_if_interrupted)
        except KeyboardInterrupt:
            ended.append(True)

    with pytest.raises(KeyboardInterrupt), spark_call(), side_work(at_once=True) as start:
        start(work)
        started.wait()
        signal.raise_signal(signal.SIGINT)
    assert ended


@pytest.mark.long
@pytest.mark.parametrize("during", ["caching", "writing scratch", "a side thread's job"])
def test_ctrl_c_leaves_no_job_cache_or_scratch(spark, during, tmp_path, caplog):
    marker, scratch = tmp_path / "worker", tmp_path / "scratch"

    def announce():
        (tmp_path / "draft").write_text(str(os.getpid()))
        (tmp_path / "draft").rename(marker)

    def without_end(batches):
        first, *_ = batches
        announce()
        while True:
            yield first
            time.sleep(0.05)

    frame = cs.simulate(200, spark=spark).coalesce(1)
    if during == "a side thread's job":
        options = {"median": lambda p: (announce(), time.sleep(300))}
    else:
        # The first rows, which decide how the input is read, come at once.
        rest = frame.mapInArrow(without_end, frame.schema)
        frame = cs.simulate(20_000, spark=spark).coalesce(1).union(rest)
        options = {"scratch": scratch} if during == "writing scratch" else {}
    with ctrl_c_when(marker):
        cs.fit(frame, max_leaves=2, **options)
    assert list(scratch.glob("*")) == []
    assert "connect" in type(spark).__module__ or spark._jsparkSession.sharedState().cacheManager().isEmpty()
    assert [record for record in caplog.records if record.exc_info] == []
    wait_until(lambda: has_ended(int(marker.read_text())), 30)


@pytest.mark.slow
def test_sigterm_to_the_command_and_its_jvm_clears_the_scratch_folder(tmp_path):
    cs.simulate(20_000).to_parquet(tmp_path / "in.parquet")
    flags = ["--engine", "spark", "--scratch", tmp_path / "scratch", "--model", tmp_path / "model.json"]
    command = [sys.executable, "-m", "coast_spark", "fit", tmp_path / "in.parquet", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as fit:
        wait_until(lambda: any(tmp_path.glob("scratch/coast-*")))
        os.killpg(fit.pid, signal.SIGTERM)
        errors = fit.communicate(timeout=60)[1]
    assert fit.returncode == -signal.SIGTERM and "Traceback" not in errors, errors
    assert sorted(path.name for path in tmp_path.glob("**/*")) == ["in.parquet", "scratch"]
