"""The ledger never overspends, survives races and crashes, and leaves bad files alone."""

import math
import os
import pickle
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest

from dpate import BudgetExceeded, Ledger, Release
from dpate._results import ledger as module
from tests.paths import FORMATS

RELEASE = Release.from_json((FORMATS / "release-v1.json").read_text())
posix = pytest.mark.skipif(os.name != "posix", reason="forks and kills processes")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "budget #1?.db"


@pytest.fixture
def sample(path):
    return shutil.copy(FORMATS / "ledger-v1.sqlite", path)


def sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def test_the_version_1_sample_still_opens_and_takes_charges(sample):
    ledger = Ledger(sample)
    assert (ledger.zeta, ledger.spent) == (2, 1.5)
    assert ledger.fetch(1) == [RELEASE] and len(ledger.releases) == 3
    assert [release.subgroup for release in ledger.fetch(3)] == [("sex", "0"), ("sex", "1")]
    assert "a run that stopped" in ledger.summary() and "It stays spent" in ledger.summary()
    assert sample.read_bytes() == (FORMATS / "ledger-v1.sqlite").read_bytes()
    assert ledger._charge(1, "more") == 4 and ledger.remaining == pytest.approx(math.sqrt(0.75))


@pytest.mark.parametrize(("zeta", "count"), [(0.5, 4), (0.1, 100), (1 / math.sqrt(3), 3), (0.5**0.5, 2)])
def test_an_even_split_fits_exactly(path, zeta, count):
    ledger = Ledger(path, 1)
    assert [ledger._charge(zeta, "") for _ in range(count)] == list(range(1, count + 1))
    assert (ledger.spent, ledger.remaining) == (1, 0)
    before = path.read_bytes()
    for more in (zeta, 1e-9):
        with pytest.raises(BudgetExceeded, match="has spent all"):
            ledger._charge(more, "")
    assert path.read_bytes() == before


def test_what_remains_always_fits_and_nothing_more():
    rng = np.random.default_rng(0)
    for total in 10 ** rng.uniform(-2, 3, 2_000):
        charges = list(total * rng.uniform(0, 0.4, rng.integers(6)))
        left = module._remaining(total, charges)
        assert module._fits(total, charges, left) and module._fits(total, charges, module.rounded_down(left))
        assert module._remaining(total, [*charges, left]) == 0
        assert not module._fits(total, charges, left * (1 + 1e-13))


def test_an_overdraft_names_what_is_affordable(path):
    ledger = Ledger(path, 1)
    ledger._charge(0.3, "")
    with pytest.raises(BudgetExceeded, match=r"Ask for zeta=0\.9539 or less"):
        ledger._charge(0.954, "")
    assert ledger.spent == 0.3


def test_opening(path):
    with pytest.raises(FileNotFoundError, match="give its budget"):
        Ledger(path)
    with pytest.raises(FileNotFoundError, match="folder"):
        Ledger(path / "deeper.db", 1)
    with pytest.raises(TypeError, match="path"):
        Ledger(1)
    for zeta in (0, -1, math.inf, math.nan, "1", True):
        with pytest.raises(ValueError, match="budget"):
            Ledger(path, zeta)
    assert not list(path.parent.iterdir())
    assert Ledger(path, epsilon=4.3772, delta=1e-5).zeta == pytest.approx(1, abs=1e-4)
    with pytest.raises(ValueError, match="cannot be changed"):
        Ledger(path, 2)
    with pytest.raises(ValueError, match="not a dpate ledger"):
        Ledger(path.parent)
    assert list(path.parent.iterdir()) == [path]


def test_a_ledger_follows_its_file(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    ledger = Ledger(path.name, 1)
    monkeypatch.chdir(path.parent.parent)
    pickle.loads(pickle.dumps(ledger))._charge(0.6, "")
    assert ledger.remaining == pytest.approx(0.8)
    path.unlink()
    with pytest.raises(FileNotFoundError):
        ledger._charge(0.1, "")
    Path(f"{path}-journal").touch()
    with pytest.raises(ValueError, match="ledger that is gone"):
        Ledger(path, 1)


def test_a_file_system_without_links(path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    assert Ledger(path, 2).remaining == 2


def test_the_sample_with_releases_of_both_versions_still_opens(path):
    path.write_bytes((FORMATS / "ledger-v1-release-v2.sqlite").read_bytes())
    *old, new = Ledger(path).releases
    assert old and not any(release.bias_allowance for release in old)
    assert new == replace(RELEASE, bias_allowance=0.25)


def test_a_windows_share_has_an_address_that_sqlite_takes():
    address = module._address(PureWindowsPath(r"\\server\my share\budget.db"))
    assert address == "file:////server/my%20share/budget.db?mode=rw"
    assert module._address(PureWindowsPath(r"C:\a#b.db")) == "file:///C:/a%23b.db?mode=rw"


def test_only_paid_private_releases_are_recorded(path):
    ledger = Ledger(path, 2)
    with pytest.raises(ValueError, match="not private"):
        ledger._charge(math.inf, "")
    cheap, full = ledger._charge(0.5, ""), ledger._charge(1, "")
    with pytest.raises(ValueError, match="not private"):
        ledger._record(full, [RELEASE, replace(RELEASE, private=False)])
    ledger._record(full, [RELEASE])
    for entry in (cheap, full):
        with pytest.raises(ValueError, match="did not pay"):
            ledger._record(entry, [RELEASE])
    with pytest.raises(ValueError, match="has no release"):
        ledger.fetch(cheap)
    with pytest.raises(ValueError, match="entries are 1 to 2"):
        ledger.fetch(0)
    assert ledger.releases == [RELEASE]


SPOILERS = {
    "empty": (lambda p: p.write_bytes(b""), "not a dpate ledger"),
    "text": (lambda p: p.write_text("a,b\n1,2\n"), "not a dpate ledger"),
    "foreign": (lambda p: (p.unlink(), sql(p, "PRAGMA journal_mode=WAL; CREATE TABLE t (x)")), "not a dpate"),
    "newer": (lambda p: sql(p, "PRAGMA user_version = 3"), "newer dpate.*Upgrade"),
    "cut short": (lambda p: p.write_bytes(p.read_bytes()[:-4096]), "damaged"),
    "lost entry": (lambda p: sql(p, "DELETE FROM entries WHERE id = 3"), "damaged"),
    "lost table": (lambda p: sql(p, "DROP TABLE entries"), "damaged"),
    "changed charge": (lambda p: sql(p, "UPDATE entries SET zeta = 0.01"), "damaged"),
    "changed budget": (lambda p: sql(p, "UPDATE budget SET zeta = 9"), "damaged"),
    "changed release": (lambda p: p.write_bytes(p.read_bytes().replace(b"3.21", b"4.21")), "damaged"),
}


@pytest.mark.parametrize(("spoil", "message"), SPOILERS.values(), ids=SPOILERS)
def test_a_bad_file_is_refused_and_left_alone(sample, spoil, message):
    opened = Ledger(sample)
    spoil(sample)
    before = sample.read_bytes()
    for use in (lambda: Ledger(sample), lambda: Ledger(sample, 2), lambda: opened._charge(0.1, "")):
        with pytest.raises(ValueError, match=message):
            use()
    assert sample.read_bytes() == before and list(sample.parent.iterdir()) == [sample]


def test_a_flipped_bit_is_refused_or_changes_nothing(sample):
    sound, state = sample.read_bytes(), Ledger(sample)._state()
    rng, refused = np.random.default_rng(0), 0
    for place in [*range(120), *rng.choice(np.flatnonzero(list(sound)), 600)]:
        spoilt = bytearray(sound)
        spoilt[place] ^= 1 << int(rng.integers(8))
        sample.write_bytes(spoilt)
        try:
            assert Ledger(sample)._state() == state
        except ValueError as error:
            assert "ledger" in str(error)
            refused += 1
        assert sample.read_bytes() == spoilt
    assert refused > 500


def test_a_locked_ledger_says_so(sample, monkeypatch):
    monkeypatch.setattr(module, "_PATIENCE", 0.01)
    ledger = Ledger(sample)
    with closing(sqlite3.connect(sample)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(TimeoutError, match="locked"):
            ledger._charge(0.1, "")
    assert ledger.spent == 1.5


def test_racing_threads_never_overspend(path):
    def charge(_):
        try:
            return Ledger(path, 1)._charge(0.25, "")
        except BudgetExceeded:
            return 0

    with ThreadPoolExecutor(8) as pool:
        assert sorted(filter(None, pool.map(charge, range(32)))) == list(range(1, 17))


# Run in a fresh interpreter, which forks its workers and ends only those.
FORKING = """
import dataclasses, os, resource, signal, sys, traceback
from dpate import BudgetExceeded, Ledger, Release
folder, release = sys.argv[1], Release.from_json(sys.argv[2])

def start(work, *args):
    if pid := os.fork():
        return pid
    try:
        work(*args)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)

def finish(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
"""
RACE = """
gate, opener = os.pipe()

def race():
    os.read(gate, 1)
    ledger = Ledger(f"{folder}/race.db", 1)
    for _ in range(20):
        try:
            entry = ledger._charge(0.125, "")
        except BudgetExceeded:
            continue
        ledger._record(entry, [dataclasses.replace(release, zeta=0.125, n=entry)])
        os.write(1, b"%d " % entry)

racers = [start(race) for _ in range(8)]
os.write(opener, b"x" * 8)
assert [finish(pid) for pid in racers] == [0] * 8
"""
CRASHES = """
def run(path):
    ledger = Ledger(path, 2)
    entry = ledger._charge(1, "")
    open(f"{path}.computed", "w").close()
    ledger._record(entry, [dataclasses.replace(release, notes=["long" * 4000])])

def die_at_line(path, count):
    def trace(frame, event, _):
        nonlocal count
        if frame.f_code.co_name not in ("_create", "_publish", "_transaction", "_charge", "_record"):
            return None
        if (count := count - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace
    sys.settrace(trace)
    run(path)

def die_at_byte(path, size):  # the system kills a process that writes past this size, inside a commit
    Ledger(path, 2)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    run(path)

for die, step in [(die_at_line, 1), (die_at_byte, 1024)]:
    point = 0
    while code := finish(start(die, f"{folder}/{die.__name__}-{point}.db", point)):
        assert code < 0
        point += step
"""


def run_forking(script, folder):
    command = [sys.executable, "-c", FORKING + script, folder, RELEASE.to_json()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@posix
def test_eight_racing_processes_never_overspend(tmp_path):
    assert sorted(map(int, run_forking(RACE, tmp_path).split())) == list(range(1, 65))
    ledger = Ledger(tmp_path / "race.db")
    assert ledger.remaining == 0 and [release.n for release in ledger.releases] == list(range(1, 65))


@posix
def test_a_process_killed_at_any_point_leaves_no_release_unpaid(tmp_path):
    run_forking(CRASHES, tmp_path)
    assert len(list(tmp_path.glob("*.db-journal"))) > 10  # these died in the middle of a write
    assert all(path.with_suffix("").exists() for path in tmp_path.glob("*.computed"))
    states = set()
    for path in tmp_path.glob("*.db"):
        ledger = Ledger(path)
        states.add((ledger.spent, Path(f"{path}.computed").exists(), len(ledger.releases)))
        ledger._charge(1, "the next run")
    assert states == {(0, False, 0), (1, False, 0), (1, True, 0), (1, True, 1)}
