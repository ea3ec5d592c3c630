from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from scipy.io import savemat

from mfcbf_jax import InputError
from mfcbf_jax.logs import read_log
from mfcbf_jax.logs.formats import table


@pytest.fixture
def arrays(steps):
    return {"time": steps.time, "cmd_qd": steps.command, "actual_qd": steps.velocity}


def workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd hh:mm:ss.000"}) as book:
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for k, row in enumerate(rows):
                sheet.write_row(k, 0, row)
    return path


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed, lambda path, **x: savemat(path, x)])
def test_named_arrays_either_way_round(write, arrays, steps, tmp_path):
    path = tmp_path / "log.npz"  # the content decides, not the name
    write(path, **arrays, acceleration=2.0, gains=np.eye(3), note="hello")
    steps.check(log := read_log(path), atol=0)
    assert log.acceleration == 2.0
    write(path, **{name: array.T for name, array in arrays.items()})
    steps.check(read_log(path), atol=0)


def test_a_matrix_beside_its_column_names(steps, tmp_path):
    np.savez(tmp_path / "log.npz", data=steps.table[:, ::-1], columns=steps.names[::-1])
    savemat(tmp_path / "log.mat", {"data": steps.table, "colheaders": np.array(steps.names, object)})
    for name in ("log.npz", "log.mat"):
        steps.check(read_log(tmp_path / name), atol=0)


def test_matlab_structs(arrays, steps, tmp_path):
    savemat(tmp_path / "a.mat", {"out": arrays}, do_compression=True)
    steps.check(read_log(tmp_path / "a.mat"))
    samples = np.rec.fromarrays(steps.table.T, names=steps.names)
    savemat(tmp_path / "b.mat", {"samples": samples})
    steps.check(read_log(tmp_path / "b.mat"))


def test_bare_and_structured_matrices(steps, tmp_path):
    np.save(tmp_path / "a.npy", steps.table)
    savemat(tmp_path / "a.mat", {"data": steps.table})
    for name in ("a.npy", "a.mat"):
        steps.check(read_log(tmp_path / name, columns={"time": 0, "command": "1:3", "velocity": "3:5"}))
    np.save(tmp_path / "b.npy", np.rec.fromarrays(steps.table.T, names=steps.names))
    steps.check(read_log(tmp_path / "b.npy"))


def test_arrays_on_their_own_clocks(steps, tmp_path):
    arrays = {
        "t_cmd": steps.time[::10],
        "cmd_vel": steps.command[::10],
        "t": steps.time,
        "vel": steps.velocity,
    }
    np.savez(tmp_path / "log.npz", **arrays)
    steps.check(read_log(tmp_path / "log.npz"))


def test_nothing_is_unpickled(arrays, steps, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.savez(tmp_path / "a.npz", **arrays, config=np.array([Marker()]))
    steps.check(read_log(tmp_path / "a.npz"))
    np.savez(tmp_path / "b.npz", log=np.array([Marker()]))
    np.save(tmp_path / "c.npy", np.array([Marker()]))
    for name in ("b.npz", "c.npy"):
        with pytest.raises(InputError, match="never unpickled"):
            read_log(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_parquet_with_lists_and_dates(arrays, steps, tmp_path):
    dates = pl.Series(np.datetime64("2024-01-01", "ms") + 2 * np.arange(300)).dt.replace_time_zone(
        "Europe/Oslo"
    )
    path = tmp_path / "log [1].parquet"
    pl.DataFrame(arrays | {"time": dates, "cmd_qd": steps.command.tolist()}).write_parquet(path)
    steps.check(read_log(path), atol=0)


def test_a_workbook_with_titles_dates_and_numbers_as_text(steps, tmp_path):
    rows = [[datetime(2024, 1, 1) + timedelta(seconds=row[0]), *row[1:]] for row in steps.table]
    rows[7][3] = str(rows[7][3])
    sheets = {"About": [["Step test"]], "Log": [[], ["Step test"], ["Rate", 500], [], steps.names, *rows]}
    steps.check(read_log(workbook(tmp_path / "log.xlsx", sheets)), atol=1e-15)


def test_each_sheet_is_a_trial(steps, tmp_path):
    sheets = {"a": [steps.names, *steps.table[:100]], "b": [steps.names, *steps.table[100:]]}
    path = workbook(tmp_path / "log.xlsx", sheets)
    assert np.bincount(read_log(path).trial).tolist() == [100, 200]
    steps.check(read_log(path, sheet="b"), slice(100, None))
    with pytest.raises(InputError, match="It has: a, b"):
        read_log(path, sheet="c")


@pytest.mark.parametrize("name", ["log.npz", "log.mat", "log.parquet", "log.xlsx"])
def test_cut_off_or_oversized_files(name, arrays, steps, tmp_path, monkeypatch):
    np.savez(tmp_path / "log.npz", **arrays)
    savemat(tmp_path / "log.mat", arrays)
    pl.DataFrame(arrays).write_parquet(tmp_path / "log.parquet")
    workbook(tmp_path / "log.xlsx", {"a": [steps.names, *steps.table]})
    path = tmp_path / name
    with monkeypatch.context() as patch:
        patch.setattr(table, "MAX_ROWS" if name == "log.parquet" else "MAX_UNPACKED_BYTES", 100)
        with pytest.raises(InputError, match="which is the limit"):
            read_log(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match=f"Cannot read {name}, which may be damaged"):
        read_log(path)
