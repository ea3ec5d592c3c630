import os
import sys
from pathlib import Path

import absl.logging
import pytest

# The test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# When Hydra sets up logging, absl closes the stream that it saw at import, which would be pytest's.
absl.logging.get_absl_handler().python_handler.stream = sys.__stderr__


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Share compiled code within this test run, and leave the user's own cache alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
        yield


@pytest.fixture(scope="session")
def real_logs():
    if not os.environ.get("MFCBF_REAL_LOGS"):
        pytest.skip("MFCBF_REAL_LOGS does not name the folder of third-party logs")
    return (Path(__file__).parents[1] / os.environ["MFCBF_REAL_LOGS"]).resolve()


@pytest.fixture
def mfcbf(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, from a scratch folder. Returns (exit code, all output)."""
    from mfcbf_jax.experiments.cli.dispatch import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        return code, "".join(capsys.readouterr())

    return run
