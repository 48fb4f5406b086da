import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.support.problems import flat_problem
from vsps import InputError
from vsps.adapters import store
from vsps.adapters.store import Damaged, Store
from vsps.control.actions import Reason, Route, Scale
from vsps.control.controller import Controller
from vsps.control.settings import Policy
from vsps.service.actuate.journal import Journal
from vsps.service.status.board import Board


def test_what_is_saved_comes_back(tmp_path):
    kept = Store(tmp_path / "new" / "s.sqlite3")
    kept.save({"seq": 7, "clients": ["x'); --", "東京"]}, {5: np.array([1.5, np.nan])}, [{"n": 1}, {"n": 2}])
    stored = kept.load()
    assert stored.state == {"seq": 7, "clients": ["x'); --", "東京"]}
    assert np.array_equal(stored.peaks[5], [1.5, np.nan], equal_nan=True)
    assert kept.decisions(5) == [{"n": 2, "id": 2}, {"n": 1, "id": 1}]
    assert kept.save({}, {}, [{"n": 3, "id": 1}, {"n": 4}]) == [1, 3]
    assert [decision["n"] for decision in kept.decisions(5)] == [4, 2, 3]


def test_the_file_stops_growing(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_DECISION_BYTES", 100_000)
    kept, sizes = Store(tmp_path / "s.sqlite3"), []
    for turn in range(12):
        peaks = {slot: np.zeros(4) for slot in range(2000 * turn, 2000 * turn + 2000)}
        kept.save({}, peaks, [{"turn": turn, "noise": os.urandom(4000).hex()} for _ in range(20)])
        sizes.append(kept.path.stat().st_size)
    assert sizes[-1] < 1.1 * sizes[3]
    assert kept.decisions(1)[0]["turn"] == 11


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    kept = Store(tmp_path / "s.sqlite3")
    kept.save({"seq": 1}, {}, [])
    with closing(sqlite3.connect(kept.path)) as db:
        db.execute("PRAGMA user_version = 99")
    before = kept.path.read_bytes()
    with pytest.raises(InputError, match="from a newer vsps"):
        kept.load()
    assert kept.path.read_bytes() == before


@pytest.mark.parametrize(
    "damage", [lambda raw: b"junk" + raw[4:], lambda raw: raw[:5000], lambda raw: raw[:4096] + bytes(len(raw) - 4096)]
)
def test_damage_is_noticed(tmp_path, damage):
    kept = Store(tmp_path / "s.sqlite3")
    kept.save({"seq": 1}, {}, [{"n": 1}])
    kept.path.write_bytes(damage(kept.path.read_bytes()))
    with pytest.raises(Damaged):
        kept.load()


def test_a_file_of_format_1_opens_whole(tmp_path):
    """The dump is frozen: every later release has to read it."""
    with closing(sqlite3.connect(tmp_path / "s.sqlite3")) as db:
        db.executescript(Path(__file__).with_name("state_format_1.sql").read_text())
    board = Board("test", "active", lambda: True)
    controller = Controller(flat_problem({"near": 1}, {"other": 0, "city": 0}), Policy())
    recalled = Journal(Store(tmp_path / "s.sqlite3"), board, metrics=None).recall(controller, 0.0)
    assert recalled.seq == 42
    assert recalled.actions == [Scale("near", 14, 12, Reason.DEMAND, 41), Route("city", {"near": 1.0}, Reason.MOVE, 42)]
    assert (recalled.draining, recalled.target.routing) == ({"city": {"cheap": 0.25}}, {"city": {"near": 1.0}})
    assert [(order.key, order.servers) for order in recalled.overrides] == [("pin/near", 14)]
    assert controller.estimator.forecaster.seasonal.peaks[5_990_000][1] == 950
    assert [decision["solver"] for decision in board.decisions] == ["auto"]


def test_text_that_is_not_unicode_is_kept(tmp_path):
    kept, odd = Store(tmp_path / "s.sqlite3"), b"caf\xe9".decode(errors="surrogateescape")
    kept.save({"note": odd}, {}, [{"reason": odd}])
    assert (kept.load().state["note"], kept.decisions(1)[0]["reason"]) == (odd, odd)


def test_a_record_that_grows_after_it_was_saved_counts_towards_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_DECISION_BYTES", 100_000)
    kept = Store(tmp_path / "s.sqlite3")
    for _ in range(60):
        (number,) = kept.save({}, {}, [{}])
        kept.save({}, {}, [{"id": number, "noise": os.urandom(4000).hex()}])
    assert 15 < len(kept.decisions(100)) < 30
