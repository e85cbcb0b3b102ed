"""The dashboard's SQLite file: its tables, its version, and what to do when it cannot be used."""

import logging
import sqlite3
from itertools import count
from pathlib import Path

from bms.errors import InputError

APPLICATION = 0x626D7364  # "bmsd"
TRENDS = ("soc_pct", "soc_sigma_pct", "power_w", "cell_min_v", "cell_max_v", "capacity_ah", "capacity_sigma_ah")
_FORMAT_1 = f"""
CREATE TABLE packs (pack INTEGER PRIMARY KEY, id TEXT UNIQUE, last TEXT);
CREATE TABLE points (pack, period_s, bucket, count, {", ".join(TRENDS)},
  PRIMARY KEY (pack, period_s, bucket)) WITHOUT ROWID;
CREATE TABLE cells (pack, day, capacity_ah BLOB, resistance_mohm BLOB, PRIMARY KEY (pack, day));
CREATE TABLE events (pack, routine, time_s, kind, text);
CREATE INDEX events_by_pack ON events (pack, routine);
CREATE TABLE findings (pack, cell, cause, since_s, cleared_s, text);
CREATE INDEX findings_by_pack ON findings (pack);
PRAGMA application_id = {APPLICATION};
"""
_FORMAT_2 = "CREATE TABLE alerts (id TEXT, what TEXT, text TEXT, told, ended, PRIMARY KEY (id, what));"
_STEPS = (_FORMAT_1, _FORMAT_2)  # each from the one before
FORMAT = len(_STEPS)

log = logging.getLogger(__name__)


def _connect(path: Path | str) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=0)
    try:
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        application, version = (
            database.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version")
        )
        if application != APPLICATION and database.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"{path}: this is another program's database. It is untouched. Choose another --history.")
        if version > FORMAT:
            raise InputError(
                f"{path}: written by a newer bms (format {version}; this reads {FORMAT}). It is untouched. "
                "Upgrade bms, or choose another --history."
            )
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; BEGIN IMMEDIATE; COMMIT")
        if version < FORMAT:
            database.executescript(f"BEGIN; {''.join(_STEPS[version:])} PRAGMA user_version = {FORMAT}; COMMIT")
        if (found := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(found)
    except BaseException:
        database.close()
        raise
    return database


def _open_file(path: Path, chosen: bool) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        return _connect(path)
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError as error:
        if chosen and getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_NOTADB:
            raise InputError(f"{path}: this is no history file. It is untouched. Choose another --history.") from None
        aside = next(name for n in count(1) if not (name := path.with_suffix(f".aside-{n}")).exists())
        for suffix in ("", "-wal"):
            if (part := Path(f"{path}{suffix}")).exists():
                part.rename(f"{aside}{suffix}")
        log.warning("%s is damaged (%s), and was set aside as %s. A new history begins", path, error, aside.name)
        return _connect(path)


def open_database(path: Path | None, chosen: bool = False) -> sqlite3.Connection:
    """In memory without a path, and where a file that the user has not `chosen` cannot be had."""
    if path:
        try:
            return _open_file(path, chosen)
        except (OSError, sqlite3.OperationalError) as error:
            problem = f"{path}: cannot keep the history here ({error}). Is another dashboard using it?"
            if chosen:
                raise InputError(f"{problem} Choose another --history.") from None
            log.warning("%s It stays in memory until you give --history", problem)
    return _connect(":memory:")
