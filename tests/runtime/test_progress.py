import io
import sys
import threading

import pytest

import hedojax as hj
from hedojax.runtime import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _no_delay(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "TICK", 0.001)


def shown(work, monkeypatch, screen=Terminal):
    monkeypatch.setattr(sys, "stderr", screen())
    work()
    return sys.stderr.getvalue()


def search(city):
    return hj.fit_prices("price ~ smooth(crime, 'cv')", city.sales[:500], amenity="crime")


def test_a_search_says_which_bandwidth_it_is_trying(city, monkeypatch):
    text = shown(lambda: search(city), monkeypatch)
    assert "Fitting prices: 00:0" in text
    assert ", bandwidth " in text
    assert "\n" not in text
    assert not text.rstrip("\r").rsplit("\r", 1)[-1].strip()  # the line is wiped at the end


def test_reading_a_file_shows_progress(city, tmp_path, monkeypatch):
    path = tmp_path / "sales.csv"
    city.sales.to_csv(path, index=False)
    assert "Reading: 00:0" in shown(lambda: hj.read_table(path), monkeypatch)


@pytest.mark.parametrize("name", ["city", "markets", "panel"])
def test_simulating_shows_progress(name, monkeypatch):
    simulate = getattr(hj.simulate, name)
    assert "Simulating: 00:0" in shown(lambda: simulate(2000), monkeypatch)


def test_a_file_or_a_pipe_gets_nothing(city, monkeypatch):
    assert shown(lambda: search(city), monkeypatch, io.StringIO) == ""


def test_work_that_asked_for_no_progress_shows_none_of_its_parts(city, monkeypatch):
    def quietly():
        with progress.progress_bar(1, "Specifications", False):
            search(city)

    assert shown(quietly, monkeypatch) == ""


def test_an_error_stops_the_clock(city, monkeypatch):
    def failing():
        with pytest.raises(hj.HedojaxError, match="no_such_column"):
            hj.fit_prices("price ~ crime + no_such_column", city.sales, amenity="crime")

    assert "Fitting prices" in shown(failing, monkeypatch)
    assert not any("tick" in thread.name for thread in threading.enumerate())
