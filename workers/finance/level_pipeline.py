"""One level of a built-in run as a pipeline: draws, paths, weighted sums, moments."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from workers.compiler.native import programs
from workers.compiler.native.machine_code import Stage
from workers.compiler.native.mixing import Sum, copies, mix
from workers.compiler.native.pipeline import Pipeline, buffer
from workers.compiler.native.programs import WORK
from workers.compiler.native.recording import Recording
from workers.compiler.native.reduction import Reduction
from workers.compiler.symbolic.program import Channel
from workers.compiler.symbolic.sensitivities import size_name
from workers.errors import SampleFailed
from workers.finance.ladders import combination, dimension
from workers.finance.market_greeks import moved_arrays
from workers.finance.paths import Paths, Variant
from workers.finance.pieces import Piece, scalar_rows, table_rows
from workers.finance.problem import Problem
from workers.finance.recipe import Recipe
from workers.moments.tally import Node
from workers.sampling import tails
from workers.sampling.antithetics import Twin, twins_of
from workers.sampling.control_variates import Adjustment
from workers.simulation.pinning import baseline_name
from workers.simulation.smoothing import LAST_STEP
from workers.streams import adjustments
from workers.streams.address import Purpose, Stream
from workers.streams.construction import Construction, construct
from workers.streams.draws import Draws

_PULLED_MOTIONS = 8
"""A probe of the tails pulls only the first motions, which drive most of a correlated basket."""


@dataclass(frozen=True)
class RunSetup:
    """All that the levels of one run share."""

    problem: Problem
    paths: Paths
    recipe: Recipe
    adjustment: Adjustment
    shift: Sequence[float]
    """The importance shift: a drift for each Brownian motion, or empty."""
    baselines: Sequence[float] = ()
    """About the mean of each output, where a Greek weights it, or empty."""

    @cached_property
    def motions(self) -> int:
        """The number of Brownian motions."""
        channels = self.recipe.channels(self.paths, coupled=False)
        return max((c.number + 1 for c in channels if c.name == "brownian"), default=0)

    @cached_property
    def tail_channels(self) -> list[Channel]:
        """The draws whose extremes make a path's."""
        names = (*self.problem.model.tail_channels, "inner")  # which stands in for a smoothed last step
        channels = self.recipe.channels(self.paths, coupled=False)
        return [c for c in channels if c.name in names and c.number < _PULLED_MOTIONS]

    def rows(self, variant: Variant) -> int:
        """The rows that a kernel writes for one path."""
        return scalar_rows(self.paths, variant) + table_rows(self.paths, variant)

    def numbers(self, piece: Piece) -> dict[str, Any]:
        """The real parameters and the arrays of a piece's kernel."""
        paths = self.paths
        numbers, ladders = piece.bumped(paths.values, self.problem.ladders)
        moved = moved_arrays(self.problem, piece.key, numbers[piece.key]) if piece.key else {}
        baselines = enumerate(self.baselines or [0.0] * len(paths.outputs))
        sizes = {size_name(table): len(paths.values[table]) for table in piece.variant.tables}
        return {**numbers, **ladders, **moved, **sizes, **{baseline_name(i): x for i, x in baselines}}

    @cached_property
    def values_held(self) -> int:
        """The most numbers that a pipeline holds for one sample's ladders: kernels' rows, and sums."""
        rows = sum(self.rows(piece.variant) for piece in self.recipe.pieces)
        return 2 * (len(twins_of(self.problem.method)) * rows + self.recipe.rungs)


class LevelPipeline:
    """After a block has run, `values` holds it, with shape (fine and coarse, components, samples).

    The components are those of each column in turn.
    """

    def __init__(
        self,
        setup: RunSetup,
        level: int,
        purpose: Purpose,
        coupled: bool,
        block: int,
        columns: Sequence[str],
    ) -> None:
        setup = replace(setup, paths=setup.paths.on(level))
        problem, paths, method = setup.problem, setup.paths, setup.problem.method
        self._setup, self._columns, self.block = setup, columns, block
        self._shapes = [setup.recipe.shape(column) for column in columns]
        self.starts = [0, *accumulate(map(math.prod, self._shapes))]
        """Where each column starts among the components, and where the last ends."""
        self._stream = Stream(problem.seed, level, purpose, method.generator, method.points)
        self._sides = 2 if coupled else 1
        # A pilot's samples must be independent, whatever those of the run are.
        self._replicated = method.is_quasi and purpose == Purpose.SAMPLES
        matched = method.moment_matching and purpose == Purpose.SAMPLES

        rows, tables = paths.rows(level), paths.tables(level)
        self._step_lengths = tables.get("step")
        channels = setup.recipe.channels(paths, coupled)
        random = {c: rows[c.rows] for c in channels if c.law != "written"}
        counting, needed = self._counting_steps(rows)
        draws = Draws(self._stream, random, block, self._construction(rows["steps"]), needed)
        self.draws = draws.buffers
        written = {c: buffer(rows[c.rows], block) for c in channels if c.law == "written"}
        self._arguments: dict[Any, Any] = {**rows, **tables, "block": block}
        self._work = self._arguments[WORK] = np.zeros(1)
        for more in (self._stream.arguments(), self.draws, written):
            self._arguments.update(more)

        self._stages, self._drawing = [*counting, *draws.stages], len(counting) + len(draws.stages)
        if matched:
            normal = (c for c in self.draws if c.law == "normal")
            self._stages += [adjustments.match_moments().bind(self._on(c)) for c in normal]
        self.values = buffer(2, self.starts[-1], block)
        self._add_paths()
        self._summing: dict[bool, Pipeline] = {}

    def _counting_steps(self, rows: Mapping[str, int]) -> tuple[list[Stage], np.ndarray | None]:
        """Stages that find how many steps' draws a block needs, and the array in which they leave that.

        There are none if later stages would change the count, as twins, bumps and probes may.
        """
        setup, method = self._setup, self._setup.problem.method
        is_plain = self._stream.purpose == Purpose.SAMPLES and method.independent == "samples"
        is_moved = method.antithetic or any(piece.key for piece in setup.recipe.pieces)
        if not is_plain or is_moved or (program := setup.paths.step_counter()) is None:
            return [], None
        totals = Draws(self._stream, dict.fromkeys(program.channels(), 1), self.block)
        needed = np.zeros(1, np.int64)
        arguments: dict[Any, Any] = {
            **setup.paths.values,
            **rows,
            **totals.buffers,
            "block": self.block,
            "needed rows": needed,
        }
        return [*totals.stages, programs.bind(program, arguments, buffer(self.block))], needed

    def _construction(self, steps: int) -> Construction | None:
        """How Sobol points build a Brownian path, or None for random points."""
        if not self._replicated:
            return None
        if self._step_lengths is None:  # no one bridge suits every sample's own grid
            return construct("incremental", np.ones(steps))
        return construct(self._setup.problem.method.construction, self._step_lengths)

    def _on(self, channel: Channel) -> dict[str, object]:
        """The arguments of a stage that adjusts one channel's draws."""
        return {"draws": self.draws[channel], "rows": len(self.draws[channel]), "block": self.block}

    def _add_paths(self) -> None:
        """Add stages that run every piece for every twin into a pool of rows, and mix the columns."""
        paths, pieces = self._setup.paths, self._setup.recipe.pieces
        twins = twins_of(self._setup.problem.method)
        starts, size = {}, 0
        for piece in pieces:
            starts[piece] = size
            size += self._sides * self._setup.rows(piece.variant)
        sums = [
            self._sum(column, side, twins, starts, size)
            for side in range(self._sides)
            for column in self._columns
        ]
        needs_mixing = not copies(sums, len(twins) * size)
        pool = (
            buffer(len(twins) * size, self.block)
            if needs_mixing
            else self.values.reshape(-1, self.block)
        )
        offsets = self._offsets()
        for i, twin in enumerate(twins):
            rows = pool[i * size : (i + 1) * size]
            self._stages += self._moves(offsets, twin)
            for piece in pieces:
                arguments = {**self._setup.numbers(piece), **self._arguments}
                self._stages.append(
                    paths.stage(piece.variant, self._sides > 1, arguments, rows[starts[piece] :])
                )
            self._stages += self._reweighting(offsets, rows)
        if needs_mixing:
            self._stages.append(mix(pool, self.values, sums))

    def _sum(
        self,
        column: str,
        side: int,
        twins: Sequence[Twin],
        starts: Mapping[Piece, int],
        size: int,
    ) -> Sum:
        """A column on the fine path (side 0) or the coarse, as a weighted sum of the pool's rows."""
        controlled, constant = self._setup.adjustment.weights(column, self._stream.level - side)
        recipe, terms = self._setup.recipe, []
        for name, scale in controlled.items():
            components = np.arange(recipe.arrays[name].size) if name in recipe.arrays else 0
            for i, twin in enumerate(twins):
                for piece, row, weight in recipe.columns[name]:
                    rows = row if np.ndim(row) else row + components
                    rows = rows + (i * size + starts[piece] + self._skipped(piece, side, np.max(row)))
                    terms.append((rows, weight * scale * twin.weight))
        return Sum(math.prod(recipe.shape(column)), constant, terms)

    def _skipped(self, piece: Piece, side: int, row: int) -> int:
        """How many of a kernel's rows for the other side come before this row of this side."""
        scalars = scalar_rows(self._setup.paths, piece.variant)
        if row < scalars:
            return side * scalars
        return (self._sides - 1) * scalars + side * table_rows(self._setup.paths, piece.variant)

    def _offsets(self) -> dict[Channel, np.ndarray]:
        """What the importance shift adds to each Brownian draw."""
        shift = self._setup.shift
        if not any(shift) or self._step_lengths is None:
            return {}
        root = np.sqrt(self._step_lengths)
        if any(piece.variant.smoothing in LAST_STEP for piece in self._setup.recipe.pieces):
            root[-1] = 0  # a smoothed last step ignores its draw, whose weight would be pure noise
        return {c: shift[c.number] * root for c in self.draws if c.name == "brownian"}

    def _moves(self, offsets: Mapping[Channel, np.ndarray], twin: Twin) -> list[Stage]:
        """Stages that shift the draws, or for the mirrored twin reflect them about the shift."""
        if not twin.mirrored:
            return [
                adjustments.move().bind(self._on(c), sign=1.0, offset=x) for c, x in offsets.items()
            ]
        return [
            adjustments.move().bind(
                self._on(c), sign=-1.0, offset=2 * offsets.get(c, np.zeros(len(draws)))
            )
            for c, draws in self.draws.items()
        ]

    def _reweighting(self, offsets: Mapping[Channel, np.ndarray], values: np.ndarray) -> list[Stage]:
        """Stages that multiply the values by the likelihood ratio of the shift."""
        if not offsets:
            return []
        ratio = buffer(self.block)
        return [
            *(
                adjustments.add_log_ratio().bind(self._on(c), offset=x, ratio=ratio)
                for c, x in offsets.items()
            ),
            adjustments.reweight().bind(values=values, rows=len(values), block=self.block, ratio=ratio),
        ]

    @cached_property
    def pipeline(self) -> Pipeline:
        return Pipeline(self._stages, self.block)

    @cached_property
    def _reduction(self) -> Reduction:
        return Reduction(self.values, self._replicated, self._shapes, self._sides > 1)

    @cached_property
    def _recording(self) -> Recording:
        return Recording(self.values)

    @property
    def recorded_blocks(self) -> int:
        """The most blocks of a node whose values are recorded."""
        return self._recording.capacity

    def compile(self, recording: bool) -> Pipeline:
        """The pipeline with further stages that sum its values, and perhaps that record them."""
        if recording not in self._summing:
            stages = [
                *self._stages,
                *self._reduction.stages,
                *([self._recording.stage] if recording else []),
            ]
            self._summing[recording] = Pipeline(stages, self.block)
        return self._summing[recording]

    def node(
        self, start: int, size: int, recording: bool = False
    ) -> tuple[Node, dict[str, np.ndarray]]:
        """A tree node, and if asked each column's values in it. Raises SampleFailed."""
        self._work[:] = 0
        self.compile(recording).run(start * self.block, size)
        node = Node(start, size, self._reduction.take()._replace(work=self._work.item()))
        values = self.by_column(self._recording.take()) if recording else {}
        if not self._reduction.is_finite():
            raise self.failure(range(start, start + size))
        return node, values

    def block_values(self, index: int) -> np.ndarray:
        self.pipeline.run(index * self.block)
        return self.values.copy()

    def by_column(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Each column by side, its own axes and sample, from values by side, component and sample."""
        places = zip(self._columns, self._shapes, self.starts, self.starts[1:], strict=False)
        return {name: values[:, a:b].reshape(2, *shape, -1) for name, shape, a, b in places}

    def pulled_values(self, blocks: range, components: slice) -> tuple[np.ndarray, np.ndarray]:
        """Some components' values on paths that are pulled into the tails, and those paths' weights."""
        drawing = Pipeline(self._stages[: self._drawing], self.block)
        walking = Pipeline(self._stages[self._drawing :], self.block)
        pulled = {channel: self.draws[channel] for channel in self._setup.tail_channels}
        root = None if self._step_lengths is None else np.sqrt(self._step_lengths)
        values, weights = [], []
        for index in blocks:
            drawing.run(index * self.block)
            own_weights = tails.pull(pulled, root, index)
            walking.run(index * self.block)
            kept = tails.usable(self.values, own_weights)
            values.append(self.values[:, components].compress(kept, axis=2))
            weights.append(own_weights[kept])
        if not any(map(len, weights)):
            raise self.failure(blocks)
        return np.concatenate(values, axis=2), np.concatenate(weights)

    def finite_values(self, blocks: range) -> dict[str, np.ndarray]:
        """Each column's fine and coarse values. Raises SampleFailed if one is not finite."""
        values = np.concatenate([self.block_values(index) for index in blocks], axis=2)
        if not np.isfinite(values).all():
            raise self.failure(blocks)
        return self.by_column(values)

    def _name(self, component: int) -> str:
        """A component's column, with its rungs."""
        place = bisect_right(self.starts, component) - 1
        column = self._columns[place]
        rungs = combination(self._setup.recipe.ladders.get(column, {}), component - self.starts[place])
        at = " ".join(f"{dimension(key)}={rung:.15g}" for key, rung in rungs.items())
        return f"{column} at {at}" if at else column

    def failure(self, blocks: range) -> SampleFailed:
        """The error for the first value in these blocks that is not finite, or else for the largest."""
        where = " of the pilot" if self._stream.purpose == Purpose.PILOT else ""
        worst, sample, cause = -1.0, 0, ""
        for index in blocks:
            values = self.block_values(index)
            size = np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf).transpose(2, 0, 1)
            lane, side, column = np.unravel_index(size.argmax(), size.shape)
            if size[lane, side, column] > worst:
                worst, sample = size[lane, side, column], index * self.block + int(lane)
                name, path = self._name(int(column)), ("fine", "coarse")[side]
                cause = f"{name} is {values[side, column, lane]:.3g} on the {path} path{where}."
            if worst == np.inf:
                break
        advice = self._setup.paths.likely_failure
        return SampleFailed(self._stream.level, sample, f"{cause} {advice}")
