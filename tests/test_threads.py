"""Work that several threads share."""

import threading

import pytest

from jaxcse import _threads

PATIENCE = 60  # Seconds


@pytest.fixture(autouse=True)
def one_helper(monkeypatch):
    with _threads.Threads(1) as pool:
        monkeypatch.setattr(_threads, "_HELPERS", pool)
        yield pool


def test_nobody_waits_for_a_helper_that_is_busy(one_helper):
    released, workers = threading.Event(), []
    busy = one_helper.submit(released.wait, PATIENCE)
    _threads.together(lambda: workers.append(threading.current_thread()), 2)
    assert not busy.done()
    released.set()
    one_helper.shutdown()
    assert workers == [threading.current_thread()]


@pytest.mark.parametrize("caller_fails", [True, False])
def test_an_error_on_either_thread_is_raised_once_both_have_stopped(caller_fails):
    caller, both, stopped = threading.current_thread(), threading.Barrier(2), []

    def work():
        both.wait(PATIENCE)
        if (threading.current_thread() is caller) == caller_fails:
            raise ZeroDivisionError
        threading.Event().wait(0.05)
        stopped.append(True)

    with pytest.raises(ZeroDivisionError):
        _threads.together(work, 2)
    assert stopped
