import os
import sys
import sysconfig
from dataclasses import replace
from pathlib import Path

import absl.logging
import pytest

# The test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# When Hydra sets up logging, absl closes the stream that it saw at import, which would be pytest's.
absl.logging.get_absl_handler().python_handler.stream = sys.__stderr__


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory, pytestconfig):
    """Leave the user's own cache alone. Workers, and later runs, share compiled guards in .pytest_cache."""
    home = tmp_path_factory.getbasetemp() / "cache"
    (home / "mfcbf-jax").mkdir(parents=True)
    if hasattr(pytestconfig, "cache"):
        (home / "mfcbf-jax" / "compiled").symlink_to(pytestconfig.cache.mkdir("compiled"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(home))
        yield


@pytest.fixture
def uncached(monkeypatch):
    """For a test that patches code which is compiled: it takes no compiled code, and leaves none behind."""
    from mfcbf_jax.runtime import low_latency

    monkeypatch.setenv("MFCBF_NO_CACHE", "1")
    monkeypatch.setattr(low_latency, "_COMPILED", {})


@pytest.fixture
def quick_compile():
    """For a test that compiles much and runs little. No later test gets its unoptimised guards."""
    import jax

    from mfcbf_jax.runtime import low_latency

    kept = dict(low_latency._COMPILED)
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    low_latency._COMPILED.clear(), low_latency._COMPILED.update(kept)


@pytest.fixture(scope="session")
def real_logs():
    if not os.environ.get("MFCBF_REAL_LOGS"):
        pytest.skip("MFCBF_REAL_LOGS does not name the folder of third-party logs")
    return (Path(__file__).parents[1] / os.environ["MFCBF_REAL_LOGS"]).resolve()


@pytest.fixture(scope="session")
def shared_scenes():
    if not os.environ.get("MFCBF_SCENES"):
        pytest.skip("MFCBF_SCENES does not name the folder of third-party scenes")
    return (Path(__file__).parents[1] / os.environ["MFCBF_SCENES"]).resolve()


@pytest.fixture(scope="session")
def robots():
    """The folder of published arms that the example-robot-data package installs."""
    folder = Path(sysconfig.get_path("purelib"), "cmeel.prefix/share/example-robot-data/robots")
    if not folder.is_dir():
        pytest.skip("example-robot-data is not installed")
    return folder


@pytest.fixture
def mfcbf(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, from a scratch folder. Returns (exit code, all output)."""
    from mfcbf_jax.experiments.cli.dispatch import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def lag_log():
    """Steps on first-order lags, made by SciPy and so independent of the project's simulator."""
    import numpy as np
    from scipy.signal import lfilter

    from mfcbf_jax.logs.log import Log

    def make(rates=(20, 20), trials=40, noise=0.0, period=0.002, hold=None, seed=0, delay=0.0):
        random, ticks = np.random.default_rng(seed), round((hold or 7 / min(rates) + delay) / period)
        targets = random.uniform(-1, 1, (trials, 3, len(rates))) * [[1], [1], [0]]
        command = np.repeat(targets, ticks, axis=1)
        late = [0] * (1 + round(delay / period))
        poles = np.exp(-period * np.array(rates))
        velocity = np.stack(
            [lfilter([*late, 1 - p], [1, -p], command[..., j]) for j, p in enumerate(poles)], -1
        )
        velocity += noise * random.normal(size=velocity.shape)
        trial = np.repeat(np.arange(trials), 3 * ticks)
        command, velocity = (part.reshape(len(trial), -1) for part in (command, velocity))
        return Log(
            np.arange(len(trial)) * period,
            command,
            velocity,
            trial,
            trial,
            tuple(range(len(rates))),
            origin="own",
        )

    return make


@pytest.fixture(scope="session")
def continuous():
    return lambda log: replace(log, segment=0 * log.segment, trial=0 * log.trial)


@pytest.fixture(scope="session")
def robust():
    """The robust certificate, without the paper's learner."""
    from mfcbf_jax.certify.pipeline import Settings, certify

    return lambda log, **settings: certify(log, Settings(learner=None, **settings)).certificate
