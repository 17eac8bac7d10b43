"""Test hosts in private network namespaces, and ways to watch and script their packets."""

from .build import build_path
from .innerspace import Frame, SynData, decode_frames, option
from .log import assert_ordinary, assert_upgraded
from .network import Network
from .packet import Segment
from .remote import hear, tell
from .wait import TIMEOUT, wait_until

__all__ = [
    "Frame", "Network", "Segment", "SynData", "TIMEOUT", "assert_ordinary", "assert_upgraded",
    "build_path", "decode_frames", "hear", "option", "tell", "wait_until",
]
