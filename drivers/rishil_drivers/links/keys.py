"""CURVE key files. Each holds one side's secret key and the other side's public key."""

import json
import os
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from rishil.files.text import PathLike, check_version, read_json, write_error
from rishil.model.errors import InputError

_VERSION = 1
_ON_WINDOWS = os.name == "nt"
_OWNER_RIGHTS = "*S-1-3-4"  # Windows' identifier for whoever owns a file, in any language


@dataclass(frozen=True)
class Keys:
    secret: bytes = field(repr=False)  # all three in Z85
    public: bytes
    peer: bytes


def write_keys(folder: PathLike, overwrite: bool = False) -> dict[str, Path]:
    """Make a matching pair of files that only their owner can read. Returns the path for each role."""
    _require_curve()
    paths = {role: Path(folder, f"{role}.key") for role in ("server", "client")}
    if not overwrite and (taken := [path for path in paths.values() if os.path.lexists(path)]):
        raise InputError(f"{taken[0]} exists; choose another folder, or pass --overwrite to replace both keys")
    server, client = zmq.curve_keypair(), zmq.curve_keypair()
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for (role, path), (_, secret), (peer, _) in zip(paths.items(), (server, client), (client, server), strict=True):
            path.unlink(missing_ok=True)  # an old file would keep its permissions
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                if _ON_WINDOWS:
                    _restrict_to_owner(path)  # while it is still empty
                record = {"format_version": _VERSION, "role": role, "secret": secret.decode(), "peer": peer.decode()}
                print(json.dumps(record, indent=2), file=file)
    except OSError as error:
        raise write_error(folder, error) from None
    return paths


def read_keys(path: PathLike, role: str) -> Keys:
    _require_curve()
    record = read_json(Path(path).expanduser())
    if not isinstance(record, dict) or record.get("role") != role:
        raise InputError(f"{path} is not a {role}'s key file; use the {role}.key that `rishil keys` made")
    check_version(path, record.get("format_version"), _VERSION)
    secret, peer = (str(record.get(name)).encode() for name in ("secret", "peer"))
    if not (_is_key(secret) and _is_key(peer)):
        raise InputError(f"{path} is damaged; make new keys with `rishil keys`")
    return Keys(secret, zmq.curve_public(secret), peer)


def _restrict_to_owner(path: Path) -> None:
    """Windows ignores a file's mode and lets it inherit its folder's access list, so replace that list."""
    icacls = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "icacls.exe")
    command = [str(icacls), str(path.absolute()), "/inheritance:r", "/grant:r", f"{_OWNER_RIGHTS}:F"]
    try:
        subprocess.run(command, check=True, capture_output=True, timeout=10)
    except (OSError, subprocess.SubprocessError):
        raise InputError(
            f"cannot keep other users from reading {path}, so it was left empty; choose a folder on an NTFS drive"
        ) from None


def _is_key(text: bytes) -> bool:
    try:
        return len(z85.decode(text)) == 32
    except Exception:  # KeyError, ValueError or struct.error, by where the damage is
        return False


def _require_curve() -> None:
    if not zmq.has("curve"):
        raise InputError("this pyzmq was built without CURVE; install its wheel from PyPI")
