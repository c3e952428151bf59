"""The line that shows what a long call is doing."""

import io
import sys
import threading
import time

import pytest
from support.correction_samples import FORMULA
from support.designs import bunched

import bunchreg as br
from bunchreg.core import progress


def test_progress_bar_shows_when_asked_and_not_in_a_pipe(monkeypatch):
    for option, shown in ((True, True), (None, False), (False, False)):
        monkeypatch.setattr(sys, "stderr", io.StringIO())
        monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
        br.correct(FORMULA, bunched(300), vcov="bootstrap", reps=20, progress=option)
        assert ("Bootstrap" in sys.stderr.getvalue()) == shown


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def screen(monkeypatch):
    """What a call draws on a terminal."""

    def drawn(call, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", Terminal())
            patch.delitem(sys.modules, "ipykernel", raising=False)
            call(*arguments, **options)
            return sys.stderr.getvalue()

    return drawn


def test_a_quick_call_draws_nothing(screen, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 600)
    assert screen(br.correct, FORMULA, bunched(300), vcov="bootstrap", reps=5) == ""


def test_a_long_step_is_shown_though_it_reports_nothing(screen, monkeypatch):
    def slow(values):
        for _ in range(2000):
            if sys.stderr.getvalue():
                break
            time.sleep(0.01)
        return values

    monkeypatch.setattr(progress, "DELAY", 0.01)
    threads = threading.active_count()
    text = screen(br.correct, f"{FORMULA} + slow(z * g)", bunched(300), context={"slow": slow})
    assert "correct" in text and threading.active_count() <= threads + 1  # tqdm keeps one


@pytest.mark.parametrize("method", ["diagnose", "compare_first_steps"])
def test_a_method_follows_the_fits_option(method, screen):
    for option in (True, False):
        fit = br.correct(FORMULA, bunched(300), progress=option, n_jobs=1, ignore="thin-cells")
        assert (method in screen(getattr(fit, method), reps=2)) == option


def test_a_study_shows_its_own_count_and_not_each_fits(screen):
    def estimator(data):
        return br.correct(FORMULA, data, vcov="bootstrap", reps=2, progress=True)

    options = {"reps": 2, "truth": 1, "n_jobs": 1, "progress": True}
    text = screen(br.monte_carlo, estimator, lambda seed: bunched(300), **options)
    assert "Monte Carlo" in text and "Bootstrap" not in text
