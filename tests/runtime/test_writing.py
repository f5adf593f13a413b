"""Whatever interrupts a write, the files are all the old ones or all the new."""

import os
import signal

import pytest

from hedojax.runtime.writing import replacing_file, replacing_files

OLD = {"a": "old", "b": "old", "stale": "old", "the user's": "hers"}
NEW = {"a": "new", "b": "new", "c": "new", "the user's": "hers"}


@pytest.fixture
def folder(tmp_path):
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write(folder):
    with replacing_files(folder, stale=["stale"]) as aside:
        for name in "abc":
            (aside / name).write_text("new")


def at_move(monkeypatch, number, happen):
    replace, moves = os.replace, []

    def counted(source, target):
        moves.append(target)
        if len(moves) == number:
            happen()
        replace(source, target)

    monkeypatch.setattr(os, "replace", counted)


@pytest.mark.parametrize("number", range(1, 7))
def test_ctrl_c_waits_until_every_file_is_in_place(folder, monkeypatch, number):
    at_move(monkeypatch, number, lambda: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write(folder)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert contents(folder) == NEW


@pytest.mark.parametrize("number", range(1, 7))
def test_a_file_that_cannot_be_replaced_brings_back_the_others(folder, monkeypatch, number):
    def in_use():
        raise PermissionError("It is open in another program")

    at_move(monkeypatch, number, in_use)
    with pytest.raises(PermissionError):
        write(folder)
    assert contents(folder) == OLD


def test_one_file_keeps_its_link_and_its_permissions(folder):
    (folder / "a").chmod(0o600)
    (folder / "link").symlink_to(folder / "a")
    with replacing_file(folder / "link") as aside:
        aside.write_text("new")
    assert (folder / "link").is_symlink()
    assert ((folder / "a").read_text(), (folder / "a").stat().st_mode & 0o777) == ("new", 0o600)
