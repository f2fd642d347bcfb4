"""Zeros, poles and a gain as a series of first- and second-order sections.

A is block triangular, with each real pole on its diagonal and [σ ω; -ω σ] for each pair, so the poles are exact.
A list of factors holds each real root, and the upper root of each conjugate pair.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from flint import fmpq, fmpq_poly

from ..errors import InputError
from .blocks import Block, exact, rounded

CONJUGATE_TOLERANCE = 1e-13
"""How far, relative to its size, a root may lie from its partner's conjugate or from the real axis."""
HARMLESS_IMBALANCE = 20
"""States that differ in size by fewer powers of two are not scaled, so that similar systems have the same states."""


@dataclass
class Section:
    poles: list[complex]
    zeros: list[complex] = field(default_factory=list)

    @property
    def room(self) -> int:
        return _degree(self.poles) - _degree(self.zeros)

    def distance(self, zero: complex) -> float:
        return min(abs(zero - pole) for pole in self.poles)


def cascade(zeros: np.ndarray, poles: np.ndarray, gains: np.ndarray, discrete: bool) -> Block:
    """One input, and an output for each gain and row of `zeros`."""
    factors = _factors(poles, "pole")
    if len(zeros) == 1:
        sections = _sections(_factors(zeros[0], "zero"), factors)
        block = reduce(_series, (_chain(section.poles, [_product(section.zeros)]) for section in sections))
        # Until here B and D hold only zeros and ones, so the gain enters without rounding.
        block = block._replace(B=block.B * gains[0], D=block.D * gains[0])
        factors = [pole for section in sections for pole in section.poles]
    else:
        # Several outputs read the same states, which therefore cannot follow the zeros of any one.
        block = _chain(factors, [_product(_factors(row, "zero")) * exact(gain) for row, gain in zip(zeros, gains)])
    return _balanced(block, factors, discrete)


def _factors(roots: np.ndarray, noun: str) -> list[complex]:
    remaining, factors = [complex(root) for root in roots], []
    while remaining:
        root = remaining.pop(0)
        slack = CONJUGATE_TOLERANCE * abs(root)
        partner = min(remaining, key=lambda other: abs(other - root.conjugate()), default=math.inf)
        if root.imag * partner.imag < 0 and abs(partner - root.conjugate()) <= slack:
            remaining.remove(partner)
            middle = root + (partner.conjugate() - root) / 2
            factors.append(complex(middle.real, abs(middle.imag)))
        elif abs(root.imag) <= slack:
            factors.append(complex(root.real))
        else:
            raise InputError(f"the {noun} {root:g} has no conjugate, so the system is not real. Add its conjugate.")
    return factors


def _degree(factors: Sequence[complex]) -> int:
    return sum(2 if root.imag else 1 for root in factors)


def _product(factors: Sequence[complex]) -> fmpq_poly:
    product = fmpq_poly([1])
    for root in factors:
        linear = fmpq_poly([-exact(root.real), 1])
        product *= linear**2 + exact(root.imag) ** 2 if root.imag else linear
    return product


def _sections(zeros: list[complex], poles: list[complex]) -> list[Section]:
    """Each zero beside the nearest pole that has room, since a section holds only their difference."""
    sections = [Section([pole]) for pole in poles]

    def urgency(zero: complex) -> tuple[bool, bool, float]:
        # A cancellation must stay exact, and a pair needs two places before single zeros have scattered over them.
        return zero not in poles, not zero.imag, min(abs(zero - pole) for pole in poles)

    for zero in sorted(zeros, key=urgency):
        free = sorted((section for section in sections if section.room), key=lambda section: section.distance(zero))
        singles = [section for section in free if section.room == 1]
        if zero.imag and len(singles) < 2:
            free = [section for section in free if section.room == 2]
        home = free[0]
        if zero.imag and home.room == 1:
            home.poles += singles[1].poles
            home.zeros += singles[1].zeros
            sections = [section for section in sections if section is not singles[1]]
        home.zeros.append(zero)
    return sections


def _chain(poles: Sequence[complex], numerators: Sequence[fmpq_poly]) -> Block:
    """Each factor drives the next by its first state, and the outputs are read from all of them."""
    n = _degree(poles)
    A, B = np.zeros((n, n)), np.zeros((n, 1))
    starts = [_degree(poles[:index]) for index in range(len(poles))]
    for index, (pole, start) in enumerate(zip(poles, starts)):
        end = start + _degree([pole])
        A[start:end, start:end] = [[pole.real, pole.imag], [-pole.imag, pole.real]] if pole.imag else pole.real
        if index:
            A[end - 1, starts[index - 1]] = 1
        else:
            B[end - 1] = 1
    outputs = np.array([rounded(_weights(poles, numerator)) for numerator in numerators])
    return Block(A, B, outputs[:, 1:], outputs[:, :1], np.ones(n))


def _weights(poles: Sequence[complex], numerator: fmpq_poly) -> list[fmpq]:
    """The entries of D and C for a chain. The states of a pair are ω and s - σ over its factor."""
    weights: list[fmpq] = []
    for pole in reversed(poles):
        numerator, rest = divmod(numerator, _product([pole]))
        if pole.imag:
            frequency = exact(pole.imag)
            weights = [rest(exact(pole.real)) / frequency, rest[1], *(weight / frequency for weight in weights)]
        else:
            weights = [rest[0], *weights]
    return [numerator[0], *weights]


def _series(first: Block, second: Block) -> Block:
    n, total = len(first.A), len(first.A) + len(second.A)
    A = np.zeros((total, total))
    A[:n, :n], A[n:, :n], A[n:, n:] = first.A, second.B @ first.C, second.A
    B, C = np.vstack([first.B, second.B @ first.D]), np.hstack([second.D @ first.C, second.C])
    return Block(A, B, C, second.D @ first.D, np.ones(total))


def _balanced(block: Block, poles: Sequence[complex], discrete: bool) -> Block:
    """States scaled by powers of two, so that what drives each is about as large as its pole's own rate."""
    rates = [min(abs(pole - 1), abs(pole + 1)) if discrete else abs(pole) for pole in poles]
    slowest = min(filter(None, rates), default=1.0)
    with np.errstate(divide="ignore"):
        links = np.log2(abs(np.hstack([block.B, block.A])))
    sizes = [0]  # As exponents: the input's, and then each state's.
    for pole, rate in zip(poles, rates):
        start, order = len(sizes) - 1, _degree([pole])
        drive = (links[start : start + order, : len(sizes)] + sizes).max()
        sizes += [round(drive - math.log2(rate or slowest)) if np.isfinite(drive) else sizes[-1]] * order
    if max(sizes) - min(sizes) < HARMLESS_IMBALANCE:
        return block
    exponents = np.array(sizes[1:])
    return block._replace(
        A=np.ldexp(block.A, exponents - exponents[:, None]),
        B=np.ldexp(block.B, -exponents[:, None]),
        C=np.ldexp(block.C, exponents),
    )
