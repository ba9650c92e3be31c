"""Reads and writes one file, so that a crash leaves either the old content or the new."""

import io
import os
import stat
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch


def read(path: Path) -> Any:
    """What `write` stored. It raises `OSError` if unreadable, and `ValueError` if damaged."""
    data = io.BytesIO(path.read_bytes())
    try:
        # torch.load does not verify the archive's checksums.
        archive = zipfile.ZipFile(data)
        if _has_checksums(archive) and archive.testzip() is not None:
            raise zipfile.BadZipFile
        data.seek(0)
        return torch.load(data, map_location="cpu", weights_only=True, mmap=False)
    except Exception as error:
        raise ValueError("not an intact archive of plain values") from error


def write(path: Path, content: Any) -> None:
    """Replace the file, and keep its permissions."""
    scratch = _scratch(path)
    try:
        with _create(scratch, path) as file:
            torch.save(content, file)
            if not torch.serialization.get_crc32_options():
                _add_checksums(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except BaseException:
        with suppress(OSError):
            scratch.unlink()
        raise
    # Until then a power cut could undo the renaming. Windows, and some file systems, cannot do it.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: Path) -> None:
    """Make the folder, and raise `OSError` if `write` would be refused there."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _create(_scratch(path), path).close()
    _scratch(path).unlink()


def _scratch(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def _create(scratch: Path, model: Path) -> io.BufferedRandom:
    """A new file that is at no moment more open than `model`."""
    scratch.unlink(missing_ok=True)
    if not model.exists():
        return open(scratch, "x+b")
    mode = stat.S_IMODE(model.stat().st_mode)
    file = open(scratch, "x+b", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    with suppress(OSError):
        scratch.chmod(mode)  # The umask may have taken bits away.
    return file


def _has_checksums(archive: zipfile.ZipFile) -> bool:
    """Version 1 wrote none if PyTorch's were switched off."""
    return any(member.CRC for member in archive.infolist())


def _add_checksums(file: io.BufferedRandom) -> None:
    """Write the archive again, since the process has told PyTorch to leave them out."""
    file.seek(0)
    written = zipfile.ZipFile(io.BytesIO(file.read()))
    file.seek(0)
    file.truncate()
    with zipfile.ZipFile(file, "w") as archive:
        for member in written.infolist():
            del member.CRC  # Without one, reading does not compare it.
            archive.writestr(member.filename, written.read(member))
