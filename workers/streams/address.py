"""Where a draw comes from. This mapping is part of the store format.

A draw is one 32-bit word of a counter-based generator, whose key is the seed and whose counter is

    word 0, 1   8 * (sample // 32) + sample % 8; the output word is sample // 8 % 4
    word 2      the channel's number (10 bits), then the row (22 bits)
    word 3      purpose (3 bits), level (6), attempt (5), CRC-32 of the channel's name (low 18)

One call so serves four samples, and nothing is wasted on a path of a single step.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from enum import IntEnum

from workers.compiler.symbolic.program import Channel

ROW_BITS = 22
ATTEMPT_SHIFT = 18
ATTEMPTS = 32
"""Attempt 0 is the draw and 1 its extra bits in the tails. Rejection sampling counts its retries."""


class Purpose(IntEnum):
    """What draws are for. Each purpose has draws that are independent of the others'."""

    SAMPLES = 0
    PILOT = 1
    TRAINING = 2
    SCRAMBLE = 3
    PROBE = 4


@dataclass(frozen=True)
class Stream:
    """Identifies the draws of one level of a run, for one purpose."""

    seed: int
    level: int
    purpose: Purpose = Purpose.SAMPLES
    generator: str = "philox"
    points: str = "sobol"
    """Which points the draws are, where they are spread evenly."""

    def arguments(self) -> dict[str, int]:
        """Return the key and the stream's share of counter word 3, as a kernel's arguments."""
        tag = self.purpose << 29 | self.level << 23
        return {"seed low": self.seed & 0xFFFFFFFF, "seed high": self.seed >> 32, "tag": tag}


def channel_words(channel: Channel) -> tuple[int, int]:
    """The channel's share of counter words 2 and 3."""
    return channel.number << ROW_BITS, zlib.crc32(channel.name.encode()) % (1 << ATTEMPT_SHIFT)
