import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pytest

from mfcbf_jax import InputError
from mfcbf_jax.logs import read_log
from mfcbf_jax.logs.formats import table, text

NUMBERED = {"time": 0, "command": "1:3", "velocity": "3:5"}


@pytest.fixture
def clean(steps, save):
    return save(steps.names, steps.table, "clean.csv").read_text()


def german(csv):
    return csv.replace(",", ";").replace(".", ",")


def each_line(change):
    return lambda csv: "".join(change(k, line) + "\n" for k, line in enumerate(csv.splitlines()))


def each_cell(change, separator=","):
    return each_line(lambda _, line: separator.join(map(change, line.split(","))))


def vectors(form):
    def line(k, line):
        t, *x = line.split(",")
        return f"{t},{form.format(*x[:2])},{form.format(*x[2:])}" if k else "timestamp,cmd_qd,actual_qd"

    return each_line(line)


def zipped(csv):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("log.csv", csv)
    return buffer.getvalue()


RESAVINGS = {
    "semicolons": lambda s: s.replace(",", ";"),
    "tabs": lambda s: s.replace(",", "\t"),
    "bars": lambda s: s.replace(",", " | "),
    "spaces": lambda s: s.replace(",", " "),
    "comma and space": lambda s: s.replace(",", ", "),
    "comma and tab": lambda s: s.replace(",", ",\t"),
    "padded": each_cell(lambda cell: cell.rjust(26), ""),
    "decimal commas": german,
    "decimal commas and spaces": lambda s: german(s).replace(";", " "),
    "quoted decimal commas": each_cell(lambda cell: '"' + cell.replace(".", ",") + '"'),
    "quoted": each_cell(lambda cell: f'"{cell}"', ", "),
    "byte-order mark": lambda s: s.encode("utf-8-sig"),
    "UTF-16": lambda s: s.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda s: s.encode("utf-16-be"),
    "UTF-32": lambda s: s.encode("utf-32"),
    "cp1252": lambda s: ("Prüfstand 3\n" + s).encode("cp1252"),
    "Shift JIS": lambda s: ("ロボットの速度の記録\n" + s).encode("shift_jis"),
    "CR": lambda s: s.replace("\n", "\r"),
    "CR CR LF": lambda s: s.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "zeros after a crash": lambda s: s + "\0" * 4000,
    "titles": lambda s: "Step test,,,,\nRate,500,,,\nDate,2024-03-01,,,\n,,,,\n" + s + ",,,,\n",
    "details like data": lambda s: "a,b,c,d,e\n6,500,1,2,3\n\n" + s,
    "sep line": lambda s: "sep=;\n" + german(s),
    "comments": each_line(lambda k, line: line + "\n# note, 1, 2, 3, 4" * (k % 50 == 0)),
    "savetxt": lambda s: "# " + s.replace(",", " ").replace(" ", ",", 4),
    "MATLAB comment": lambda s: "% made by log.m\n% " + s.replace(",", "   "),
    "row of units": lambda s: s.replace("\n", "\ns,rad/s,rad/s,rad/s,rad/s\n", 1),
    "pandas index": each_line(lambda k, line: f"{k - 1 if k else ''},{line}"),
    "R index": each_line(lambda k, line: f'"{k}",{line}' if k else line),
    "trailing separator": each_line(lambda k, line: line + "," * (k > 0)),
    "reversed columns": each_line(lambda _, line: ",".join(line.split(",")[::-1])),
    "capitals": str.upper,
    "words": lambda s: s.replace("_", " ").title(),
    "typographic minus": lambda s: s.replace("-", "−"),
    "notes": each_line(lambda k, line: line + (",note", ',"a, ""b""\nc"', ',5" pipe', ",(x", ",")[min(k, 4)]),
    "optional last cell": each_line(lambda k, line: line + ",step" * (k % 60 == 0)),
    "lists": vectors('"[{}, {}]"'),
    "tuples": vectors('"({}, {})"'),
    "bare lists": vectors("[{}, {}]"),
    "bare cells": vectors('"{} {}"'),
    "NumPy scalars": vectors('"[np.float64({}), np.float64({})]"'),
    "wrapped arrays": vectors('"[ {}\n  {}]"'),
    "ROS 2 arrays": vectors("\"array('d', [{}, {}])\""),
    "gzip": lambda s: gzip.compress(s.encode("utf-16")),
    "bzip2": lambda s: bz2.compress(s.encode()),
    "xz": lambda s: lzma.compress(s.encode()),
    "zip": zipped,
}


@pytest.mark.parametrize("name", RESAVINGS)
def test_a_resaved_log_is_the_same_log(name, clean, steps, save, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 9000)
    log = read_log(save(RESAVINGS[name](clean)))
    steps.check(log, atol=0)
    assert (log.joints, log.origin, log.unit, log.warnings) == ((0, 1), "own", "rad/s", ())


@pytest.mark.parametrize(
    "name", ["tabs", "padded", "decimal commas", "UTF-16", "titles", "trailing separator", "CR CR LF"]
)
def test_without_a_header(name, clean, steps, save):
    steps.check(read_log(save(RESAVINGS[name](clean.partition("\n")[2])), columns=NUMBERED), atol=0)


def test_the_header_of_a_bare_pandas_matrix_is_no_row(steps, save):
    steps.check(read_log(save([0, 1, 2, 3, 4], steps.table), columns=NUMBERED))


@pytest.mark.parametrize(("group", "point"), [(",", "."), (".", ","), ("\u00a0", ","), ("'", ".")])
def test_grouped_thousands(group, point, steps, save):
    marks = str.maketrans({",": group, ".": point})
    rows = [[f"{900 + 2 * k:,}", *map(str, row[1:])] for k, row in enumerate(steps.table)]
    body = "".join(";".join(row).translate(marks) + "\n" for row in rows)
    steps.check(read_log(save(";".join(["time_ms", *steps.names[1:]]) + "\n" + body)))


@pytest.mark.parametrize(("group", "slow_rows"), [(".", 5), (".", 1100), (",", 1100)])
def test_whole_numbers_with_grouped_thousands_are_not_read_as_fractions(group, slow_rows, save):
    speeds = [*[900] * slow_rows, *range(990, 1100)]
    rows = "".join(f"1500;{speed:,}\n" for speed in speeds).replace(",", group)
    with pytest.raises(InputError, match=r"from 999 to 1\b.* group thousands"):
        read_log(save("cmd_rpm;rpm\n" + rows), rate_hz=100)


def test_a_comma_that_could_be_either_is_refused(save):
    with pytest.raises(InputError, match="1,000 the comma may be"):
        read_log(save("time_ms;cmd_rpm;rpm\n1,000;5;4\n1,002;5;5\n"))


@pytest.mark.parametrize("form", [r"(\1)", r"\1-"])
def test_other_notations_for_negatives_are_refused(form, clean, save):
    with pytest.raises(InputError, match=r"\(\d\.\d+\)|\d-"):
        read_log(save(re.sub(r"(?<=,)-([\d.e-]+)", form, clean)))


def test_the_file_may_be_cut_anywhere_in_its_last_row(steps, save):
    whole = "".join(",".join(f"{x:.6e}" for x in row) + "\n" for row in steps.table[:40])
    for cut in range(2, 60, 3):
        log = read_log(save(whole[:-cut]), columns=NUMBERED)
        steps.check(log, slice(39), atol=1e-6)
        assert "line 40" in log.warnings[0]


def test_rows_with_other_counts_of_cells_are_left_out_not_shifted(clean, steps, save):
    lines = clean.splitlines()
    lines[21] = lines[21].partition(",")[2]
    lines[31] += ",0.5"
    log = read_log(save("\n".join(lines) + "\n"))
    steps.check(log, np.delete(np.arange(300), [20, 30]))
    assert "2 rows without the usual 5 cells, first on line 22" in log.warnings[0]


def test_appended_files(clean, save):
    log = read_log(save(clean + clean))
    assert np.bincount(log.segment).tolist() == [300, 300]
    with pytest.raises(InputError, match="line 302 starts a table with other columns"):
        read_log(save(clean + RESAVINGS["reversed columns"](clean)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("timestamp,cmd_qd_0,actual_qd_0\n", "no rows of numbers"),
        ("timestamp,cmd_qd_0,actual_qd_0\n0,1,1\n", "never changes"),
        ("timestamp,cmd_qd_0,actual_qd_0\n0,1,\n0.1,1,\n", "actual_qd_0 holds no numbers"),
        ("Dear reader,\nthis is a letter.\n", "no rows of numbers"),
        (bytes(range(256)) * 9, "not a text table"),
        (b"\x80\x04\x95 a pickle", "pickle"),
        (gzip.compress(b"0,1,2\n" * 999)[:-20], "cut off"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_what_is_no_log_is_refused_with_the_cause(content, cause, save):
    with pytest.raises(InputError, match=cause):
        read_log(save(content))


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_TEXT_BYTES"])
def test_limits_hold_through_compression(limit, save, monkeypatch):
    path = save(gzip.compress(b"time,cmd_vel,vel\n" + b"0,0,0\n" * 2000))
    monkeypatch.setattr(table, limit, 2 if limit == "MAX_COLUMNS" else 1000)
    with pytest.raises(InputError, match="which is the limit"):
        read_log(path)


def test_random_damage_gives_a_log_or_a_message(clean, save):
    rng, outcomes = np.random.default_rng(1), set()
    for _ in range(60):
        data = bytearray(clean[: rng.choice([90, 400, 3000])].encode())
        for at in rng.integers(len(data), size=rng.integers(1, 12)):
            data[at] = rng.choice(list(b'",;\n\r\t []()#\0\xff-.e9:'))
        try:
            log = read_log(save(bytes(data)))
        except InputError as error:
            assert "may be damaged" not in str(error)  # that would be a library's failure, not a diagnosis
            outcomes.add("refused")
        else:
            assert np.isfinite(log.velocity).all()
            assert (np.diff(log.time) > 0).all()
            outcomes.add("read")
    assert outcomes == {"read", "refused"}
