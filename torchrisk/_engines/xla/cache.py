"""Keeps compiled kernels on disk, so that a second process need not compile them again."""

import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

# Kernels take about 100 kB each. Beyond this many, those used longest ago are deleted.
_MOST_FILES = 512
_SUFFIX = ".kernel"


def key(*parts: str) -> str:
    """The name of the kernel that these texts determine, with this compiler and its flags."""
    setting = (
        jax.__version__,
        jaxlib.__version__,
        os.environ.get("XLA_FLAGS", ""),
        platform.machine(),
    )
    return hashlib.sha256("\0".join(parts + setting).encode()).hexdigest()


def load(name: str, lowered: Any, device: Any) -> Any:
    """The compiled form of `lowered`, or None if there is no intact one."""
    try:
        path = _folder() / (name + _SUFFIX)
        with path.open("rb") as file:
            # Asked of the open file, so that no other can take its place meanwhile.
            _require_private(os.fstat(file.fileno()))
            digest, code = file.read().split(b"\n", 1)
        if digest != _digest(name, code):
            return None
        with suppress(OSError):
            path.touch()
        return serialize_executable.deserialize_and_load(
            code, lowered.in_tree, lowered.out_tree, device.client, [device]
        )
    except Exception:
        return None


def store(name: str, compiled: Any) -> None:
    """Keep a kernel. If that fails, it is compiled again next time."""
    with suppress(Exception):
        folder, code = _folder(), serialize_executable.serialize(compiled)[0]
        with tempfile.NamedTemporaryFile(dir=folder, suffix=_SUFFIX, delete=False) as file:
            file.write(_digest(name, code) + b"\n" + code)
        os.replace(file.name, folder / (name + _SUFFIX))
        for path in sorted(folder.glob("*" + _SUFFIX), key=os.path.getmtime)[:-_MOST_FILES]:
            path.unlink()


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).hexdigest().encode()


def _folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "torchrisk"
    folder = Path(os.environ.get("TORCHRISK_CACHE_DIR") or usual).expanduser()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    _require_private(folder.stat())
    return folder


def _require_private(status: os.stat_result) -> None:
    """Loading a kernel runs its content, so nobody else may have been able to write it."""
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError("others can write to it")
