"""Compiled code between runs. Emptying the table in memory stands for a new process."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfcbf_jax as mf
from mfcbf_jax.runtime import _code_cache, _fingerprint, low_latency
from mfcbf_jax.runtime._fingerprint import Opaque, digest
from mfcbf_jax.runtime.packing import form_of
from mfcbf_jax.runtime.reductions import least

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(low_latency, "_COMPILED", {})
    monkeypatch.setattr(_fingerprint, "_IMPORTED_AT", np.inf)  # whatever is edited while the tests run
    return tmp_path / "mfcbf-jax" / "compiled"


@pytest.fixture
def start(folder, monkeypatch):
    """Returns the function's value at [3, 1, 2], and which of tracing and compiling that took."""
    steps = []
    for name, owner, method in (
        ("traced", jax.stages.Lowered, "as_text"),
        ("compiled", jax.stages.Lowered, "compile"),
    ):
        real = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *a, real=real, name=name: steps.append(name) or real(*a))

    def run(function=least, key="key"):
        steps.clear(), low_latency._COMPILED.clear()
        numbers = low_latency.aligned_zeros(3)
        kernel = low_latency.compile_for_latency(function, numbers, True, key=key)
        numbers[:] = 3, 1, 2
        return kernel().item(), " ".join(steps)

    return run


def test_a_second_start_neither_traces_nor_compiles_and_changes_no_setting(start, folder):
    before = dict(jax.config.values)
    assert [start(), start(), start(key=None)] == [(1, "traced compiled"), (1, ""), (1, "traced")]
    assert jax.config.values == before and folder.stat().st_mode & 0o777 == 0o700


def test_a_users_function_is_traced_again_since_it_may_read_other_values(start):
    results = [start(lambda x, scale=scale: scale * x.sum()) for scale in (1.0, 1 + 2**-50, 1.0)]
    assert results == [(6, "traced compiled"), (6 * (1 + 2**-50), "traced compiled"), (6, "traced")]
    table = np.arange(5000.0)
    assert start(lambda x: jnp.array(table)[x[0].astype(int)])[0] == 3
    table[3] = 7
    assert start(lambda x: jnp.array(table)[x[0].astype(int)])[0] == 7


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " "),
        lambda patch: patch.setattr("jaxlib.__version__", "99"),
        lambda patch: patch.setattr(_fingerprint, "_processor", lambda: ["another"]),
        lambda patch: patch.setitem(low_latency._OPTIONS, "xla_cpu_enable_fast_min_max", False),
    ],
)
def test_code_from_other_tools_is_not_used(change, start, monkeypatch):
    start()
    change(monkeypatch)
    assert start() == (1, "traced compiled")


def test_source_that_changed_after_the_import_names_nothing(start, monkeypatch):
    start()
    monkeypatch.setattr(_fingerprint, "_IMPORTED_AT", 0)
    assert start() == (1, "traced")


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-999] + bytes([x[-999] ^ 1]) + x[-998:]]
)
def test_a_damaged_entry_is_replaced(damage, start, folder):
    start()
    for entry in folder.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert [start(), start()] == [(1, "traced compiled"), (1, "")]


def test_an_entry_under_another_name_or_of_another_user_is_not_run(start, folder, monkeypatch):
    start(lambda x: x.sum())
    (other,) = folder.iterdir()
    start()
    for entry in set(folder.iterdir()) - {other}:
        shutil.copy(other, entry)
    assert start() == (1, "traced compiled")
    monkeypatch.setattr(os, "geteuid", lambda: other.stat().st_uid + 1)
    assert start() == (1, "compiled")


def test_it_works_with_the_cache_off_or_unwritable(start, folder, monkeypatch):
    monkeypatch.setenv("MFCBF_NO_CACHE", "1")
    assert start() == (1, "compiled") and not folder.parent.exists()
    monkeypatch.delenv("MFCBF_NO_CACHE")
    folder.parent.touch()
    assert start() == (1, "compiled")
    folder.parent.unlink()
    start()
    for entry in folder.iterdir():
        entry.unlink(), entry.mkdir()
    assert start() == (1, "traced compiled")


def test_the_entries_used_longest_ago_make_room(start, folder, monkeypatch):
    def scaled(scale):
        return start(lambda x: scale * x.sum())[1]

    scaled(2.0), scaled(3.0)
    sizes = [entry.stat().st_size for entry in folder.iterdir()]
    monkeypatch.setattr(_code_cache, "_MOST_BYTES", 1.25 * sum(sizes))
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    assert [scaled(2.0), scaled(5.0), scaled(2.0), scaled(3.0)] == ["traced", "traced compiled"] * 2


def test_writers_at_the_same_time_do_not_disturb_each_other(start):
    with ThreadPoolExecutor(4) as pool:
        assert [value for value, _ in pool.map(lambda _: start(), range(8))] == [1] * 8
    assert start() == (1, "")


def test_an_arms_every_number_is_in_its_digest():
    def of(arm, height=0.0):
        return digest(form_of(mf.arm_clearance(arm, mf.plane([0, 0, height], [0, 0, 1]))))

    arm = mf.dh_arm([0.2, 0], [0.3, 0.3], [1, 0], radius=0.03)
    assert of(arm) == of(replace(arm), height=-1) != of(replace(arm, rest=np.nextafter(arm.rest, 9)))
    for foreign in (object(), lambda: 0, np.array([None]), Path):
        with pytest.raises(Opaque):
            digest((1, foreign))


NESTED = st.recursive(
    st.sampled_from([None, 0, 1, True, 1.0, "", "1", b"1"]), lambda inner: st.lists(inner, max_size=3)
)


@settings(derandomize=True, database=None, deadline=None)
@given(NESTED, NESTED)
def test_only_equal_values_share_a_digest(one, other):
    assert (digest(one) == digest(other)) == (repr(one) == repr(other))


@pytest.mark.slow
def test_another_process_loads_the_code_until_the_source_changes(tmp_path):
    """With JAX's own cache on, as it is in the commands."""
    shutil.copytree(_fingerprint._PACKAGE, tmp_path / "mfcbf_jax")
    program = """
import jax
from mfcbf_jax.runtime.low_latency import aligned_zeros, compile_for_latency
from mfcbf_jax.runtime.reductions import least
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: print(event))
(numbers := aligned_zeros(2))[:] = 1, 2
print(compile_for_latency(least, numbers, True, key=0)())
"""

    def run(cache="one"):
        env = {"JAX_COMPILATION_CACHE_DIR": "jax", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        env = os.environ | env | {"XDG_CACHE_HOME": cache}
        text = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=env, text=True)
        return text.split()[-1], "jaxpr_to_mlir" in text

    assert [run(), run("two"), run("two")] == [("[1.]", True), ("[1.]", True), ("[1.]", False)]
    source = tmp_path / "mfcbf_jax" / "runtime" / "reductions.py"
    source.write_text(source.read_text().replace("return smallest(", "return largest("))
    assert run() == ("[2.]", True)
