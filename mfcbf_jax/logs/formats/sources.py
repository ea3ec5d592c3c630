"""From the paths that a user gives to open tables. A file's first bytes tell its format."""

import hashlib
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats import containers, episodes
from mfcbf_jax.logs.formats._data_sets import as_exported
from mfcbf_jax.logs.formats.joint_names import follow_joint_names
from mfcbf_jax.logs.formats.table import NotALog, Notes, Table
from mfcbf_jax.logs.formats.text import open_text
from mfcbf_jax.logs.log import Source
from mfcbf_jax.logs.options import Options

MAX_FILES = 10_000
_LOG_FILE = re.compile(
    r"[^.~].*\.(?:(?:csv|tsv|txt|dat|log)(?:\.(?:gz|bz2|xz|zip))?|bag|mcap|db3|mat|np[yz]|xls[xm]?|ods|parquet|pq|h5|hdf5|ulg)",
    re.IGNORECASE | re.DOTALL,
)
_HDF5 = b"\x89HDF"
# By their first bytes, or else their suffix: formats that are not read, and how to convert each.
_FOREIGN = {
    b"ULog\x01": ("a PX4 ULog", "pip install pyulog, run ulog2csv on it, and give two of the CSV files"),
    b"\xa3\x95\x80": ("an ArduPilot log", "use pymavlink's mavlogdump.py --format csv"),
    b"TDSm": ("a LabVIEW TDMS file", "use npTDMS: TdmsFile.read(...).as_dataframe().to_csv(...)"),
    b"MDF     ": ("an ASAM MDF file", "use asammdf: MDF(...).export('csv')"),
    b"WPILOG": ("a WPILib data log", "export CSV from its DataLogTool or AdvantageScope"),
    b"ARROW1": ("an Arrow or Feather file", "use polars: read_ipc(...).write_parquet(...)"),
    b"RRF2": ("a Rerun recording", "export a data frame with Rerun's SDK, and save it as Parquet"),
    ".tlog": ("a MAVLink telemetry log", "use pymavlink's mavlogdump.py --format csv"),
    ".tfrecord": ("a TFRecord file", "convert the data set to LeRobot's format, or save its arrays as .npz"),
    ".zarray": ("a part of a Zarr store", "save its arrays with numpy.savez"),
}


@dataclass(frozen=True)
class Opened:
    """A file, a bag or a sheet."""

    name: str
    path: Path
    tables: list[Table]
    optional: bool  # found in a folder or a workbook, not asked for by name
    topics: str = ""  # of a bag, as a list to show


def find_files(paths: Sequence[Path]) -> list[tuple[Path, bool]]:
    """Each file, and whether it was found in a folder."""
    files: list[tuple[Path, bool]] = []
    for path in paths:
        if not path.exists():
            raise InputError(f"There is no file {path}.")
        if path.name == "metadata.yaml":
            path = path.resolve().parent
        if path.name == "info.json" and episodes.is_lerobot(path.resolve().parents[1]):
            path = path.resolve().parents[1]
        if path.is_dir() and not _is_one_log(path):
            if not (found := _logs_in(path, depth=3)):
                raise InputError(
                    f"The folder {path} holds no logs (.csv, .txt, .bag, .mcap, .mat, .npz, ...)."
                )
            files += [(file, True) for file in found]
        elif path.is_dir() or path.is_file():
            files.append((path, False))
        else:
            raise InputError(f"{path} is a pipe or a device. Save the log to a file first.")
    if len(files) > MAX_FILES:
        raise InputError(f"These are {len(files):,} files, and the limit is {MAX_FILES:,}.")
    return files


def natural_order(text: str) -> list[tuple[str, int]]:
    """A sort key that puts run2 before run10."""
    return [(word, int(number or -1)) for word, number in re.findall(r"(\D*)(\d{0,18})", text.lower())]


def _logs_in(folder: Path, depth: int) -> list[Path]:
    """The logs in `folder`; if it has none, those in its subfolders."""
    entries = sorted(folder.iterdir(), key=lambda entry: natural_order(entry.name))
    logs = [e for e in entries if _is_one_log(e) or (e.is_file() and _LOG_FILE.fullmatch(e.name))]
    if logs or not depth:
        return logs
    return [log for e in entries if e.is_dir() and e.name[0] != "." for log in _logs_in(e, depth - 1)]


def _is_one_log(folder: Path) -> bool:
    return episodes.is_lerobot(folder) or ((folder / "metadata.yaml").is_file() and bool(_bag_parts(folder)))


def _bag_parts(folder: Path) -> list[Path]:
    return sorted(part for part in folder.iterdir() if {".db3", ".mcap"} & set(part.suffixes))


def open_file(path: Path, optional: bool, options: Options, notes: Notes) -> list[Opened]:
    with _explained(path):
        kind, topics = _format(path), ""
        if kind == "bag":
            from mfcbf_jax.logs.formats.bags import open_bag

            tables, topics = open_bag(
                path, set(options.topics.values()), options.paths(), options.open_choice()
            )
        elif kind == "workbook":
            tables = containers.open_workbook(path, options.sheet, notes)
        elif kind == "numpy":
            tables = containers.open_numpy(path, notes)
        elif kind == "hdf5":
            return [Opened(own[0].name, path, own, optional) for own in episodes.open_hdf5(path)]
        elif kind == "matlab":
            tables = containers.open_matlab(path)
        else:
            tables = [episodes.open_episodes(path) if kind == "parquet" else open_text(path, notes)]
    tables = [follow_joint_names(_guarded(path, as_exported(table))) for table in tables]
    if kind == "workbook" and len(tables) > 1:
        return [Opened(table.name, path, [table], True) for table in tables]
    return [Opened(path.name, path, tables, optional, topics)]


def fingerprints(path: Path) -> Iterator[Source]:
    in_bag = path.is_dir() and not episodes.is_lerobot(path)
    for part in _bag_parts(path) if in_bag else episodes.parquet_parts(path):
        with _explained(part), part.open("rb") as file:
            name = os.fsencode(part.name).decode(errors="replace")
            yield Source(name, hashlib.file_digest(file, "sha256").hexdigest())


def _format(path: Path) -> str:
    if path.is_dir():
        return "parquet" if episodes.is_lerobot(path) else "bag"
    with path.open("rb") as file:
        magic = file.read(16)
    for sign, (kind, how) in _FOREIGN.items():
        if magic.startswith(sign) if isinstance(sign, bytes) else str(sign) in path.name.lower():
            raise NotALog(f"{path.name} is {kind}, which is not read. To convert it, {how}.")
    if magic.startswith((_HDF5, b"MATLAB 7.3")):
        return "hdf5"
    for start, suffix in ((b"#ROSBAG", ".bag"), (b"\x89MCAP", ".mcap"), (b"SQLite format", ".db3")):
        if magic.startswith(start):
            if path.suffix != suffix:
                raise NotALog(f"{path.name}: if this is a ROS bag, its name must end in {suffix}.")
            return "bag"
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if any(member.startswith("xl/") or member == "content.xml" for member in members):
            return "workbook"
        return "numpy" if all(member.endswith(".npy") for member in members) else "text"
    if magic[:1] == b"\x80" and magic[1:2] in b"\x02\x03\x04\x05":
        raise NotALog(f"{path.name} is a pickle, which can run code and is never opened. Save CSV or .npz.")
    if re.match(rb"MATLAB \d\.\d MAT", magic) or (path.suffix.lower() == ".mat" and b"\0" in magic):
        return "matlab"
    starts = {b"PAR1": "parquet", b"\x93NUMPY": "numpy", b"\xd0\xcf\x11\xe0": "workbook"}
    return next((kind for start, kind in starts.items() if magic.startswith(start)), "text")


def _guarded(path: Path, table: Table) -> Table:
    def load(wanted: Sequence[int]) -> dict[int, pl.Series]:
        with _explained(path):
            return table.load(wanted)

    return replace(table, load=load)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Each format's library fails on a damaged file in ways of its own."""
    try:
        yield
    except InputError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {path.name}: {error.strerror}.") from error
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")
        repair = {".bag": " `rosbag reindex` repairs a bag", ".mcap": " `mcap recover` repairs a file"}
        hint = f"{repair[path.suffix]} whose recording was cut off." if path.suffix in repair else ""
        raise InputError(
            f"Cannot read {path.name}, which may be damaged or cut off: {cause}.{hint}"
        ) from error
