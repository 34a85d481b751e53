"""Giving a candidate the columns that its formula would have, and ruling it out if need be.

A suggestion must have full rank in the user's own library. `Place` says what stands in its way.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import compress

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.basis._variables import Factor, Variable
from pywrtest.models.interface._changes import HOLD_THE_LINE, Piece, Place, multiplies_basis
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._remainder import Remainder

Term = tuple[tuple[Piece, ...], Array]


def writable_terms(
    terms: Sequence[Term], variables: list[Variable], problem: Problem, remainder: Remainder
) -> list[Term]:
    """Return those of the terms that the model lacks, or none if they cannot be written."""
    names = {piece.variable for pieces, _ in terms for piece in pieces}
    places = {name: problem.info(name).place() for name in names}
    if any(piece.shape in places[piece.variable].barred for term, _ in terms for piece in term):
        return []
    if any(place.has_one_term for place in places.values()):
        terms = _as_one_term(terms, variables, problem)
    written = [_as_written(term, places, variables, problem) for term in terms]
    new = [term for term in written if not problem.model.spans(term[1])]
    main_terms = [pieces[0] for pieces, _ in new if len(pieces) == 1]
    if not new or not all(_has_its_margins(pieces, places, main_terms) for pieces, _ in new):
        return []
    return new if _has_full_rank(new, places, problem, remainder) else []


def with_regressors(
    terms: Sequence[Term], variables: list[Variable], problem: Problem
) -> tuple[list[Term], tuple[Array | None, ...]]:
    """Return those of the terms that a model with instruments lacks, and `Change.regressors`.

    There are none if a `Role` does not allow one of them.
    """
    kept: list[Term] = []
    regressors: list[Array | None] = []
    for pieces, columns in terms:
        roles = {p: role for p in pieces if (role := problem.info(p.variable).role)}
        if any(piece.shape not in role.shapes for piece, role in roles.items()):
            return [], ()
        own = None
        if roles:
            places = [problem.info(piece.variable).place() for piece in pieces]
            uses_basis = multiplies_basis(pieces, places)
            if any(piece in roles for piece in compress(pieces, uses_basis)):
                return [], ()  # The likes of poly(d, 2):g have no instrument that we could write.
            observed = {piece.variable: role.observed for piece, role in roles.items()}
            own = _product_of(pieces, places, variables, problem, observed)
        if own is None or not problem.model.spans(own):
            kept.append((pieces, columns))
            regressors.append(own)
    return kept, tuple(regressors)


def multiply(a: Array, b: Array) -> Array:
    """Return the product of each row of `a` with each row of `b`."""
    return (a[:, None] * b).reshape(-1, a.shape[1])


def _as_one_term(terms: Sequence[Term], variables: list[Variable], problem: Problem) -> list[Term]:
    """Join the powers of a variable, or its hinge, with its straight line."""
    curves = [term for term in terms if any(p.shape in ("power", "hinge") for p in term[0])]
    if not curves:
        return list(terms)
    if any(len(pieces) > 1 for pieces, _ in terms):
        return []
    (piece,), columns = curves[-1]
    x = _values(piece.variable, variables, problem)
    if piece.shape == "hinge":
        return [((piece._replace(shape="bent line"),), np.vstack([x, columns]))]
    if piece.numbers[0] > 2 and problem.info(piece.variable).place().origin:
        return []  # pol() cannot centre its variable, so a cube would lose too many digits.
    powers = np.arange(1, piece.numbers[0] + 1)[:, None]
    return [((piece._replace(shape="polynomial"),), x**powers)]


def _as_written(
    term: Term, places: dict[str, Place], variables: list[Variable], problem: Problem
) -> Term:
    """Use the origin and the unit for a power, and in a product the basis that holds the line."""
    pieces = term[0]
    own = [places[piece.variable] for piece in pieces]
    uses_basis = multiplies_basis(pieces, own)
    is_shifted = [
        piece.shape == "power" and (place.origin, place.unit) != (0, 1)
        for piece, place in zip(pieces, own, strict=True)
    ]
    if not any(uses_basis) and not any(is_shifted):
        return term
    return pieces, _product_of(pieces, own, variables, problem, {})


def _product_of(
    pieces: tuple[Piece, ...],
    places: list[Place],
    variables: list[Variable],
    problem: Problem,
    observed: Mapping[str, Array | None],
) -> Array:
    """Multiply variables and their powers. Any `observed` values replace the searched ones."""

    def values(name: str) -> Array:
        x = observed.get(name)
        return _values(name, variables, problem) if x is None else x[None]

    factors = {v.name: v for v in variables if isinstance(v, Factor)}
    parts = []
    for piece, place, is_basis in zip(
        pieces, places, multiplies_basis(pieces, places), strict=True
    ):
        if piece.variable in factors:
            parts.append(factors[piece.variable].dummies())
        elif is_basis and place.basis is not None:
            parts.append(place.basis)
        elif piece.shape == "power":
            x = values(piece.variable)
            parts.append(((x - place.origin) / place.unit) ** piece.numbers[0])
        else:
            parts.append(values(piece.variable))
    return reduce(multiply, parts)


def _values(name: str, variables: list[Variable], problem: Problem) -> Array:
    """Return a searched number as a row."""
    for v in variables:
        if v.name == name:
            return np.asarray(v.column, dtype=float)[None]
    return problem.covariates.values[:, problem.covariates.names.index(name)][None]


def _has_its_margins(
    pieces: tuple[Piece, ...], places: dict[str, Place], added: list[Piece]
) -> bool:
    """A factor in a product has one dummy too many, unless the rest of the product is a term."""
    own = [places[piece.variable] for piece in pieces]
    n_coded = sum(place.is_coded for place in own)
    for piece, place in zip(pieces, own, strict=True):
        if n_coded == place.is_coded or piece in added:  # It multiplies no factor, or it is new.
            continue
        if piece.shape == "power":
            is_term = place.has_square
        else:
            is_term = place.is_term or (place.basis is not None and len(pieces) == 2)
        if not is_term:
            return False
    return True


def _has_full_rank(
    terms: list[Term], places: dict[str, Place], problem: Problem, remainder: Remainder
) -> bool:
    """Say whether every column is new, but for those of the terms that these would replace."""
    piece, columns = terms[0][0][0], np.vstack([columns for _, columns in terms])
    place = places[piece.variable]
    if any(piece.shape == "basis" for pieces, _ in terms for piece in pieces):
        return True  # The smooth that is written for it takes the place of what it repeats.
    if piece.shape in HOLD_THE_LINE:
        if place.line is None or not problem.model.spans(columns[:1]):
            return True
        return bool(place.line) and place.can_replace(columns)
    replaced = place.curves_width if piece.shape == "factor" else 0
    if replaced is None or len(columns) == 1:
        return True
    rank = (len(columns) - replaced) * problem.model.df_of_column
    return len(remainder.directions_of(columns)) == rank
