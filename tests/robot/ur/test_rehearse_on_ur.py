import json
import signal

import numpy as np
import pytest

import mfcbf_jax as mf

SHORT = ("alpha=4", "risk=0.7", "confidence=0.7", "crossings=1", "out=rehearsal")


@pytest.mark.slow
def test_a_rehearsal_through_the_real_client_is_interrupted_and_resumed(
    emulator, spawn, mfcbf, certificate_file, wait_for, tmp_path
):
    arm, journal = emulator(), tmp_path / "rehearsal" / "trials.jsonl"
    words = ("rehearse", certificate_file(joints=(3, 5)), *arm.options, *SHORT)
    first = spawn(*words)
    wait_for(
        lambda: first.poll() is not None or (journal.exists() and journal.read_text().count("\n") >= 3),
        "two trials",
    )
    first.send_signal(signal.SIGINT)
    code, text = first.wait(60), first.output.read_text()
    assert code == 4 and all(said in text for said in ("Ctrl-C", "To resume", " min")), text
    before = journal.read_text()
    with journal.open("a") as file:
        file.write('{"trial": [0, 0, 40')  # as a power cut leaves it

    code, text = mfcbf(*words, "seed=1")
    assert code == 2 and "another seed" in text, text
    code, text = mfcbf(*words)
    assert code == 0, text
    assert journal.read_text().startswith(before)
    trials = [tuple(json.loads(line)["trial"]) for line in journal.read_text().splitlines()[1:]]
    certificate = mf.load_certificate(tmp_path / "rehearsal" / "certificate.json")
    assert len(set(trials)) == len(trials) == 2 * certificate.rehearsal.validation.trajectories
    assert certificate.alpha == 4 and certificate.rehearsal.validation.exact <= 0.7

    shown = [line.split() for line in text.splitlines() if line[:2] in ("3 ", "5 ")]
    lower, upper = np.array(shown, float)[:, 1:3].T
    motion = arm.motion()
    q = motion["actual_q"]
    assert ((lower < q[:, [3, 5]]) & (q[:, [3, 5]] < upper)).all()
    assert np.ptp(q[:, [0, 1, 2, 4]], axis=0).max() == 0
    assert 0.45 < np.abs(motion["actual_qd"]).max() <= 0.501
