"""Which kernels a built-in run needs, and how their rows add up to its outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from workers.compiler.symbolic.program import Channel
from workers.errors import Refused
from workers.finance import greek_terms
from workers.finance.greek_methods import (
    check_correlations,
    kernels_for,
    why_not,
)
from workers.finance.ladders import (
    MAX_LADDER_COMPONENTS,
    Ladders,
    axes_of,
    check_size,
)
from workers.finance.market_greeks import axes_of_entries, is_by_entry, jacobians
from workers.finance.paths import Paths, Variant
from workers.finance.pieces import Piece, Term, first_rows
from workers.finance.problem import Problem
from workers.sampling.axes import Axes
from workers.sampling.greeks import Greek, by_element
from workers.simulation.smoothing import PINNED

_ADJOINT_FROM = 4
"""With more derivatives than this for each component, a reverse sweep is cheaper than the tangents."""
_WIDENED_NOTE = (
    "Greeks are those of the payoff smoothed over greeks.smoothing_width. That bias, of the order of "
    "the width squared, is not in the error bar."
)


@dataclass
class Recipe:
    columns: dict[str, list[Term]] = field(default_factory=dict)
    """The terms of each output, and then of each built-in control."""
    outputs: tuple[str, ...] = ()
    differences: dict[str, tuple[str, float]] = field(default_factory=dict)
    """For each finite difference, the output that it differences and the size of its weights."""
    notes: list[str] = field(default_factory=list)
    control_keys: dict[str, tuple[str, str]] = field(default_factory=dict)
    """For each built-in control's column, its name and the key it is a derivative in, if any."""
    ladders: dict[str, Ladders] = field(default_factory=dict)
    """The ladders of each column that is an array."""
    arrays: dict[str, Axes] = field(default_factory=dict)
    """The axes of those columns."""

    def add(self, column: str, terms: list[Term], source: str, paths: Paths) -> None:
        """Add a column with the shape of `source`, which is an output or a control of the paths."""
        self.columns[column] = terms
        if ladders := paths.ladders.get(source):
            self.ladders[column], self.arrays[column] = ladders, axes_of(source, ladders)

    def shape(self, column: str) -> tuple[int, ...]:
        return self.arrays[column].shape if column in self.arrays else ()

    @cached_property
    def rungs(self) -> int:
        """The components of all the outputs that are arrays."""
        return sum(self.arrays[name].size for name in self.outputs if name in self.arrays)

    @property
    def pieces(self) -> list[Piece]:
        return list(dict.fromkeys(piece for terms in self.columns.values() for piece, _, _ in terms))

    @property
    def needs_baselines(self) -> bool:
        return any(piece.variant.smoothing in PINNED for piece in self.pieces)

    def channels(self, paths: Paths, coupled: bool) -> list[Channel]:
        """The channels of all its pieces."""
        return list(dict.fromkeys(c for p in self.pieces for c in paths.channels(p.variant, coupled)))


def compose(problem: Problem, paths: Paths) -> Recipe:
    """The recipe of a problem's outputs, Greeks and built-in controls."""
    greeks = by_element(problem.requested_greeks(), paths.values)
    check_correlations(problem, paths, greeks)
    chosen = kernels_for(problem, paths, greeks)
    axes = {g: axes_of_entries(problem, g, not chosen[g]) for g in greeks if is_by_entry(problem, g)}
    slopes = {greek: jacobians(problem, greek.key) for greek in axes if chosen[greek]}
    price, pieces = _pieces(problem, paths, chosen, slopes)
    recipe, starts = Recipe(), first_rows(paths, paths.outputs)
    for start, output in zip(starts, paths.outputs, strict=False):
        recipe.add(output, [(price, start, 1.0)], output, paths)
    for greek, variant in chosen.items():
        if variant and greek in axes:
            terms = greek_terms.from_tables(paths, pieces[variant], slopes[greek])
        elif variant:
            terms = greek_terms.from_kernel(paths, pieces[variant], greek, greek.factor)
        elif greek in axes:
            terms = greek_terms.from_bumped_entries(problem, paths, price, greek, recipe.notes)
        else:
            terms = greek_terms.from_bumps(problem, paths, price, greek, recipe.notes)
        if variant and variant.widened:
            recipe.notes.append(_WIDENED_NOTE)
        for output, own in zip(paths.outputs, terms, strict=True):
            name = greek.output_name(output, len(paths.outputs))
            if name in recipe.columns:
                raise Refused(f"greeks.outputs: {name} is an output already. Rename that output.")
            recipe.add(name, own, output, paths)
            if greek in axes:
                recipe.arrays[name] = replace(axes[greek], source=name)
            if not variant:
                recipe.differences[name] = output, float(np.max(sum(abs(w) for _, _, w in own)))
    recipe.outputs = tuple(recipe.columns)
    check_size(recipe.ladders.values())
    if recipe.rungs > MAX_LADDER_COMPONENTS:
        raise Refused(
            f"greeks.outputs would give a sample {recipe.rungs:,} numbers, over all its outputs, "
            f"and the limit is {MAX_LADDER_COMPONENTS:,}. Ask for fewer."
        )
    _add_controls(recipe, paths, [greek for greek in greeks if greek not in axes])
    return recipe


def plain_recipe(paths: Paths, variant: Variant) -> Recipe:
    """The recipe of the payoff's own outputs, from one kernel."""
    recipe = Recipe(outputs=paths.outputs)
    for name, row in zip(paths.outputs, first_rows(paths, paths.outputs), strict=False):
        recipe.add(name, [(Piece(variant), row, 1.0)], name, paths)
    return recipe


def _pieces(
    problem: Problem,
    paths: Paths,
    chosen: Mapping[Greek, Variant | None],
    slopes: Mapping[Greek, Mapping[str, Any]],
) -> tuple[Piece, dict[Variant, Piece]]:
    """The piece that gives the price, and a piece with the derivatives of each chosen kernel."""
    # The price rides on a Greek's kernel if it can, which saves walking the paths twice. A finite
    # difference needs the price from the price's own kernel.
    priced = Variant(paths.smoothing)
    unbiased = [variant for variant in chosen.values() if variant and not variant.widened]
    if unbiased and priced not in unbiased and None not in chosen.values():
        priced = unbiased[0]
    method = problem.greeks.method if problem.greeks else ""
    pieces = {}
    for variant in dict.fromkeys([priced, *filter(None, chosen.values())]):
        own = [greek for greek in chosen if chosen[greek] == variant]
        derivatives = tuple(dict.fromkeys((g.key, g.order) for g in own if g not in slopes))
        tables = tuple(dict.fromkeys(table for g in own for table in slopes.get(g, ())))
        many = len(derivatives) > _ADJOINT_FROM * first_rows(paths, paths.outputs)[-1]
        adjoint = method == "adjoint" or (method == "auto" and (many or bool(tables)))
        pieces[variant] = Piece(
            replace(
                variant,
                price=variant == priced,
                derivatives=derivatives,
                adjoint=adjoint,
                tables=tables,
            )
        )
    return pieces[priced], pieces


def _add_controls(recipe: Recipe, paths: Paths, greeks: list[Greek]) -> None:
    """Add a column for each control, and for its first derivatives as controls for the Greeks."""
    if not paths.controls:
        return
    wanted = dict.fromkeys(g.key for g in greeks if g.order == 1 and g.key != "payoff.maturity")
    keys = [k for k in wanted if not why_not(paths, Variant(derivatives=((k, 1),), controls=True))]
    piece = Piece(Variant(derivatives=tuple((key, 1) for key in keys), controls=True))
    *starts, count = first_rows(paths, paths.controls)
    for i, key in enumerate(("", *keys)):
        for start, name in zip(starts, paths.controls, strict=True):
            column = f"control {name} {key}"
            recipe.add(column, [(piece, i * count + start, 1.0)], name, paths)
            recipe.control_keys[column] = name, key
