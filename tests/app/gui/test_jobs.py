import threading
import time

from unweave.core.errors import InputError


def test_work_runs_elsewhere_and_replies_here_in_order(jobs, qtbot):
    heard = []

    def work(job):
        job.send("first")
        job.send("second")
        return threading.get_ident()

    def hear(value):
        heard.append((value, threading.get_ident()))

    jobs.start("Working", work, update=hear, done=hear)
    qtbot.waitUntil(lambda: jobs.idle)
    values, threads = zip(*heard, strict=True)
    assert values[:2] == ("first", "second")
    assert set(threads) == {threading.get_ident()} != {values[2]}


def test_a_superseded_reply_is_dropped_even_when_it_comes_last(jobs, qtbot):
    heard, gate = [], threading.Event()
    jobs.start("", lambda _: gate.wait() and "stale", done=heard.append, key="same")
    jobs.start("", lambda _: "fresh", done=heard.append, key="same")
    qtbot.waitUntil(lambda: bool(heard))
    gate.set()
    qtbot.waitUntil(lambda: jobs.idle)
    assert heard == ["fresh"]


def test_errors_go_to_the_one_channel_unless_the_job_takes_them(jobs, qtbot):
    shared, own = [], []
    jobs.failed.connect(shared.append)

    def work(_):
        raise InputError("No.")

    jobs.start("", work)
    jobs.start("", work, failed=own.append)
    qtbot.waitUntil(lambda: jobs.idle)
    assert [str(error) for error in shared] == [str(error) for error in own] == ["No."]


def test_cancelling_passes_through_code_that_catches_exceptions(jobs, qtbot):
    caught = []

    def work(job):
        for _ in range(2000):
            try:
                job.progress(0.5)
            except Exception as error:
                caught.append(error)
            time.sleep(0.001)
        caught.append("ran to its end")

    jobs.start("", work).cancel()
    qtbot.waitUntil(lambda: jobs.idle)
    assert not caught


def test_shutdown_ends_a_paused_job_and_starts_no_more(jobs):
    def work(job):
        while True:
            job.checkpoint()

    jobs.start("", work).pause()
    jobs.shutdown()
    jobs.start("", work)
    assert jobs.idle


def test_cancelling_cuts_a_rest_short(jobs, qtbot):
    woken = []
    jobs.start("", lambda job: (job.rest(3600), woken.append(True)), key="resting")
    jobs.cancel("resting")
    qtbot.waitUntil(lambda: jobs.idle)
    assert not woken
