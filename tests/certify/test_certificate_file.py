import json
from pathlib import Path

import pytest

import mfcbf_jax as mf

STORED = Path(__file__).with_name("certificate_v1.json")


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_certificate_of_each_version_opens_whole(tmp_path, version):
    path = STORED.with_name(f"certificate_v{version}.json")
    certificate = mf.load_certificate(path)
    assert (certificate.format_version, certificate.response is not None) == (version, version > 1)
    stored = json.loads(path.read_text(encoding="utf-8"))
    del stored["checksums"]
    assert certificate.model_dump(mode="json", exclude_unset=True) == stored
    mf.save_certificate(certificate, tmp_path / "copy.json")
    assert mf.load_certificate(tmp_path / "copy.json") == certificate
    copy = json.loads((tmp_path / "copy.json").read_text(encoding="utf-8"))
    assert (
        copy.get("response", {}).keys() == stored.get("response", {}).keys()
    )  # for the release that wrote it
    with pytest.raises(mf.InputError, match="already exists"):
        mf.save_certificate(certificate, tmp_path / "copy.json")


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (lambda c: c.update(alpha=2 * c["alpha"]), "alpha changed"),
        (lambda c: c["tube"].update(floor=0.5), "tube.floor changed"),
        (lambda c: c.update(warnings=[]), "warnings changed"),
        (lambda c: c.update(margin=-1), "margin"),
        (lambda c: c.update(alpha=float("nan")), "alpha"),
        (lambda c: c.update(alpha="4"), "alpha"),
        (lambda c: c["tube"].pop("rate"), "tube.rate"),
        (lambda c: c["lyapunov"].update(P=[[1, 0], [0, -1]]), "positive definite"),
        (lambda c: c.update(joints=[0]), "joints"),
        (lambda c: c.pop("checksums"), "checksums"),
        (lambda c: c.update(format_version=5), "format_version 5"),
    ],
)
def test_an_edited_certificate_is_refused_by_field(tmp_path, edit, named):
    fields = json.loads(STORED.read_text(encoding="utf-8"))
    edit(fields)
    (tmp_path / "edited.json").write_text(json.dumps(fields))
    with pytest.raises(mf.InputError, match=named):
        mf.load_certificate(tmp_path / "edited.json")


@pytest.mark.parametrize("content", [b"", b"[]", b"\xff\xfe\x00", b'{"format_version": 1, "alp'])
def test_a_damaged_file_is_refused(tmp_path, content):
    (tmp_path / "damaged.json").write_bytes(content)
    with pytest.raises(mf.InputError, match="not a usable certificate"):
        mf.load_certificate(tmp_path / "damaged.json")


def test_version_1_is_guarded_by_its_alpha_and_margin_with_a_warning():
    certificate, wall = mf.load_certificate(STORED), mf.half_space([-1, 0], -0.2)
    with pytest.warns(UserWarning, match="bends round the robot"):
        guard = mf.make_guard(certificate, wall)
    guard.reset()
    u, info = guard([0, 0], [0.9, 0], time=0.0)
    assert (
        u[0] == pytest.approx(certificate.joint_alpha[0] * (0.2 - certificate.margin)) and info.h_min == 0.2
    )
    with pytest.raises(mf.InputError, match="learn again"):
        mf.make_guard(certificate, wall, hold=0.2)
