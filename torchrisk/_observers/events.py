"""One TensorBoard run on disk. Importing this module imports TensorBoard."""

import itertools
import math
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import custom_scalars, hparams, text

from .._errors import InputError, check_local, warn
from .._tensors import Array

_MARKER = ".torchrisk-run"
# As many as TensorBoard draws.
_BINS = 30
# The width of a bin when all values are equal, relative to them.
_LEAST_WIDTH = 1e-6
# Curves appear this soon, and a queue this long seldom makes the search wait.
_FLUSH_SECONDS, _QUEUE = 2, 1000
# Scalars are stored in float32.
_LARGEST = 3e38


class EventFile:
    """Writes to a run's folder. A write that fails ends the logging, not the search.

    Attributes:
        directory: `log_dir` if no run is in it yet, and otherwise `log_dir/run-2` and so on.
    """

    def __init__(
        self, log_dir: str | os.PathLike[str], resumed: str | None = None, step: int = 0
    ) -> None:
        """Start a run, or go on with the one in `resumed`, dropping its events from `step` on."""
        check_local("log_dir", log_dir)
        try:
            root = Path(log_dir).expanduser().absolute()
            goes_on = resumed is not None and Path(resumed).is_relative_to(root)
            self.directory = resumed if resumed and goes_on else str(_claim(root))
            if goes_on and any(Path(self.directory).glob(f"*tfevents.{int(time.time())}.*")):
                # Readers take the files in name order, and a name starts with its second.
                time.sleep(1 - time.time() % 1)
            self._writer: Any = SummaryWriter(
                self.directory,
                # A new run has the marker too, since TensorBoard's loader ignores a run's first.
                purge_step=step if goes_on else 0,
                flush_secs=_FLUSH_SECONDS,
                max_queue=_QUEUE,
            )
        except (OSError, TypeError, ValueError) as error:
            raise InputError(
                f"log_dir={log_dir!r} cannot be written to ({error}). Give a writable folder."
            ) from None

    def write(
        self, step: int, scalars: Mapping[str, float], histograms: Mapping[str, Array] | None = None
    ) -> None:
        """One event with all the finite scalars, and histograms of the arrays' finite entries."""
        values = [
            Summary.Value(tag=tag, simple_value=min(max(value, -_LARGEST), _LARGEST))
            for tag, value in scalars.items()
            if math.isfinite(value)
        ]
        for tag, array in (histograms or {}).items():
            finite = array[np.abs(array) < _LARGEST].astype(np.float64)
            if len(finite):
                values.append(Summary.Value(tag=tag, histo=_histogram(finite)))
            if len(finite) and finite.min() > 0:
                # A plot has one axis for all steps, and early costs can be a thousand times higher.
                values.append(Summary.Value(tag=f"{tag}_log10", histo=_histogram(np.log10(finite))))
        self._add(Summary(value=values), step)

    def write_text(self, step: int, tag: str, words: str) -> None:
        """An entry for the Text tab, in Markdown."""
        self._add(text(tag, words), step)

    def write_image(self, step: int, tag: str, png: bytes, height: int, width: int) -> None:
        """An entry for the Images tab."""
        image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=png)
        self._add(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def write_layout(self, categories: dict[str, dict[str, list[Any]]]) -> None:
        """For the Custom Scalars tab: charts by their titles, as `custom_scalars` takes them."""
        self._add(custom_scalars(categories), None)

    def write_settings(self, settings: dict[str, Any], metrics: list[str]) -> None:
        """A row of the HParams tab. `add_hparams` would put it in a run of its own."""
        for summary in hparams(settings, dict.fromkeys(metrics, 0.0)):
            self._add(summary, None)

    def flush(self) -> None:
        """Put everything written so far on disk."""
        self._guarded(lambda: self._writer.flush())

    def close(self) -> None:
        """Flush, and write no more."""
        self._guarded(lambda: self._writer.close())
        self._writer = None

    def _add(self, summary: Any, step: int | None) -> None:
        self._guarded(lambda: self._writer.file_writer.add_summary(summary, step))

    def _guarded(self, action: Callable[[], None]) -> None:
        if self._writer is None:
            return
        try:
            action()
        except OSError as error:
            self._writer = None
            warn(f"Writing to log_dir failed ({error}). The run goes on without TensorBoard.")


def _claim(root: Path) -> Path:
    """A folder that holds no run. Creating the marker is atomic, so two runs never share one."""
    for number in itertools.count(1):
        folder = root if number == 1 else root / f"run-{number}"
        folder.mkdir(parents=True, exist_ok=True)
        if not any(folder.glob("*tfevents*")):
            try:
                (folder / _MARKER).touch(exist_ok=False)
            except FileExistsError:
                continue
            break
    return folder


def _histogram(values: Array) -> Any:
    low, high = float(values.min()), float(values.max())
    width = (high - low) / _BINS or _LEAST_WIDTH * abs(low) or _LEAST_WIDTH
    counts = np.bincount(np.minimum((values - low) / width, _BINS - 1).astype(int))
    return HistogramProto(
        min=low,
        max=high,
        num=len(values),
        sum=float(values.sum()),
        sum_squares=float(values @ values),
        bucket_limit=(low + width * np.arange(1, len(counts) + 1)).tolist(),
        bucket=counts.tolist(),
    )
