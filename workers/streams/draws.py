"""The draws of one block of samples: a buffer for each channel, and the stages that fill them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from workers.compiler.native.machine_code import Stage
from workers.compiler.native.pipeline import Pipeline, buffer
from workers.compiler.symbolic.program import Channel
from workers.moments.sums import REPLICATES
from workers.streams import lattice, sobol
from workers.streams.address import Purpose, Stream, channel_words
from workers.streams.construction import Construction, reflections
from workers.streams.normals import to_normals, uniforms


class Draws:
    """A buffer of shape (rows, block) for each channel, and the stages that fill them.

    With a construction the points are spread evenly, and the Brownian channels go through it.
    """

    def __init__(
        self,
        stream: Stream,
        rows: Mapping[Channel, int],
        block: int,
        construction: Construction | None = None,
        needed: np.ndarray | None = None,
    ) -> None:
        """`needed` may have, as each block begins, how many of the rows for steps it will read."""
        self.buffers = {channel: buffer(count, block) for channel, count in rows.items()}
        self.stages: list[Stage] = []
        assert len(set(map(channel_words, rows))) == len(rows), "two channels share a stream"
        quasi = _sobol_rows(rows, construction) if construction and rows else {}
        keys = scramble_keys(stream, sum(row.shape[1] for row in quasi.values())) if quasi else None
        for channel, draws in self.buffers.items():
            row_word, name_word = channel_words(channel)
            arguments: dict[str, Any] = {
                "draws": draws,
                "rows": len(draws),
                "block": block,
                **stream.arguments(),
            }
            arguments |= {"row word": row_word, "name word": name_word}
            is_limited = needed is not None and channel.rows == "steps"
            arguments["needed rows"] = needed if is_limited else np.array([len(draws)], np.int64)
            chosen = quasi.get(channel)
            if chosen is None or chosen.shape[1] < len(draws):
                self.stages.append(uniforms(stream.generator).bind(arguments))
            if chosen is not None:
                places = {"row": chosen[0], "dimension": chosen[1], "count": chosen.shape[1]}
                rule = lattice if stream.points == "lattice" else sobol
                tables = {"directions": rule.directions(), "keys": keys}
                self.stages.append(rule.points().bind(arguments, **places, **tables))
            if channel.law == "normal":
                self.stages.append(to_normals(stream.generator).bind(arguments))
            if construction and channel.name == "brownian" and len(construction.pairs):
                pairs, weights = construction.pairs, construction.weights
                self.stages.append(
                    reflections().bind(arguments, pairs=pairs, weights=weights, entries=pairs.size)
                )


def scramble_keys(stream: Stream, dimensions: int) -> np.ndarray:
    """Draw the keys that scramble each Sobol dimension in each replicate."""
    keys = np.zeros((dimensions, sobol.KEYS, REPLICATES), np.int64)
    arguments = replace(stream, purpose=Purpose.SCRAMBLE).arguments()
    stage = sobol.scramble_keys(stream.generator).bind(
        arguments, keys=keys, dimensions=dimensions, purpose=stream.purpose
    )
    Pipeline([stage], REPLICATES).run(0)
    return keys


def _sobol_rows(rows: Mapping[Channel, int], construction: Construction) -> dict[Channel, np.ndarray]:
    """Share out the Sobol dimensions. Each channel gets an array of its rows over their dimensions.

    The Brownian motions lead. Another channel's k-th row comes beside their (2k)-th.
    """
    channels = sorted(rows, key=lambda c: (c.name != "brownian", c.name, c.number))
    orders = []
    for channel in channels:
        one_row_a_step = rows[channel] == len(construction.order)
        order = construction.order if one_row_a_step else np.arange(rows[channel])
        orders.append(order[: sobol.DIMENSIONS])
    ranks = [
        np.arange(len(order)) * (1 if c.name == "brownian" else 2)
        for c, order in zip(channels, orders, strict=True)
    ]
    dimensions = np.argsort(np.argsort(np.concatenate(ranks), kind="stable"))
    found, at = {}, 0
    for channel, order in zip(channels, orders, strict=True):
        both = np.stack([order, dimensions[at : at + len(order)]])
        found[channel] = np.ascontiguousarray(both[:, both[1] < sobol.DIMENSIONS], np.int64)
        at += len(order)
    return found
