"""certificate.json: written whole, and refused when it is damaged, edited or too new."""

import hashlib
import json
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mfcbf_jax.certify.certificate import FORMAT_VERSION, Certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.files import write_json

MAX_BYTES = 16_000_000
_ADDED_TO_RESPONSE = {"interval": 3, "jerk": 4}  # with the format that first has each


def save_certificate(certificate: Certificate, path: str | Path) -> None:
    """Write the certificate with a checksum for each field. An existing file is never replaced."""
    if Path(path).exists():
        raise InputError(f"{path} already exists. Choose another name.")
    fields = certificate.model_dump(mode="json")
    for name, since in _ADDED_TO_RESPONSE.items():
        if certificate.format_version < since and fields["response"] and fields["response"][name] is None:
            del fields["response"][name]  # so that the release which wrote the file can read its copy
    if certificate.format_version == 1:
        fields = _as_version_1(fields)
    write_json(path, {**fields, "checksums": _checksums(fields)})


def load_certificate(path: str | Path) -> Certificate:
    """Read a certificate, or raise InputError with the field at fault."""

    def refusal(cause: str) -> InputError:
        return InputError(f"{path} is not a usable certificate: {cause}.\nMake a new one with `mfcbf learn`.")

    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise refusal(f"it is larger than {MAX_BYTES // 10**6} MB")
        fields = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the certificate {path}: {error.strerror}.") from error
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise refusal(f"it is not JSON ({error})") from error

    version = fields.get("format_version") if isinstance(fields, dict) else None
    if type(version) is not int or version < 1:
        raise refusal("format_version is missing or not a positive whole number")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this release reads up to {FORMAT_VERSION}.\n"
            "Upgrade mfcbf-jax."
        )
    stored = fields.pop("checksums", None)
    try:
        certificate = Certificate.model_validate_json(json.dumps(fields), strict=True)
    except ValidationError as error:
        faults = [": ".join(filter(None, [".".join(map(str, e["loc"])), e["msg"]])) for e in error.errors()]
        raise refusal("; ".join(faults[:5])) from error
    if not isinstance(stored, dict):
        raise refusal("checksums is missing")
    # Only the fields in the file count, so a later release may add fields with defaults.
    actual = _checksums(certificate.model_dump(mode="json", exclude_unset=True))
    changed = sorted(name for name in {*actual, *stored} if actual.get(name) != stored.get(name))
    if changed:
        raise refusal(f"{', '.join(changed)} changed after it was written")
    return certificate


def _as_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Without the later fields, so that the release which wrote the file can still read its copy."""
    for name in ("response", "validation", "guard_rehearsal"):
        if fields[name] is None:
            del fields[name]
    fields["data"] = {k: v for k, v in fields["data"].items() if k not in ("command", "by_travel", "setup")}
    if fields["lyapunov"] and fields["lyapunov"]["strict_rate"] is None:
        del fields["lyapunov"]["strict_rate"]
    return fields


def _checksums(fields: dict[str, Any]) -> dict[str, str]:
    """One for each field, so that a mismatch names it. They catch slips, not forgery."""
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        flat |= {f"{name}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {name: value}
    return {
        k: hashlib.sha256(json.dumps(v, sort_keys=True).encode()).hexdigest()[:8] for k, v in flat.items()
    }
