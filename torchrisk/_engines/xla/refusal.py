"""Why a cost cannot be compiled, where, and what to do about it."""

import os
import sys
from types import FrameType

import torch

from .graph import Node

OTHERWISE = "Write it with other operations."
WHERE = "Compute both cases, and choose with torch.where."
_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (torch.__file__, __file__.rsplit("_engines", 1)[0])
)


class Unsupported(Exception):
    """The cost does something that cannot be recorded or translated.

    Attributes:
        what, cure: A phrase for that, and a sentence if there is one to give.
        node: The one that is at fault, if its line is still to be found.
    """

    def __init__(self, what: str, cure: str = "", node: Node | None = None) -> None:
        super().__init__(f"{what}. {cure}" if cure else what)
        self.what, self.cure, self.node = what, cure, node

    def at(self, line: str | None) -> "Unsupported":
        """The same, with any line of the user's."""
        return Unsupported(f"{self.what} at {line}", self.cure) if line else self


def users_line() -> str | None:
    """The innermost line that is neither PyTorch's nor ours, within the recorded pass."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        name = frame.f_code.co_filename
        if not name.startswith(_LIBRARIES):
            return f"{name}:{frame.f_lineno}"
        if name.endswith(("capture.py", "reverse.py")):
            return None
        frame = frame.f_back
    return None
