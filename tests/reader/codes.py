"""A code as XOR equations over the blocks of a band. Block `column * w + j` is that column's row j."""

from dataclasses import dataclass
from functools import cache

from wire import Fields, bits, require

POLYNOMIALS = (0x7, 0x13, 0x11D)


@dataclass(frozen=True)
class Code:
    spec: str
    n: int
    w: int
    # Masks of blocks that XOR to zero.
    equations: tuple[int, ...]

    @property
    def k(self) -> int:
        return self.n - len(_eliminate(self.equations, (1 << self.n * self.w) - 1)) // self.w

    def sources(self, block: int, unknown: int) -> list[int] | None:
        """The blocks outside the mask `unknown` whose XOR is `block`, if there are any."""
        equation = _eliminate(self.equations, unknown).get(block, 0)
        return bits(equation & ~unknown) if equation & unknown == 1 << block else None


def read_code(fields: Fields) -> Code:
    spec, n = fields.string().decode(), fields.byte()
    if n:
        return Code(spec, n, 1, tuple(fields.sequence(fields.number)))
    n, polynomial, checks = fields.byte(), fields.number(), fields.string()
    require(n and polynomial in POLYNOMIALS and len(checks) % n == 0, f"the code {spec} is malformed")
    equations = [_in_bits(checks[at : at + n], polynomial) for at in range(0, len(checks), n)]
    return Code(spec, n, polynomial.bit_length() - 1, tuple(mask for masks in equations for mask in masks))


def _in_bits(check: bytes, polynomial: int) -> list[int]:
    """One equation for each coefficient of the sum that a check over GF(2^w) makes zero."""
    w = polynomial.bit_length() - 1
    equations = [0] * w
    for column, factor in enumerate(check):
        require(factor >> w == 0, "a check has an entry outside its field")
        for row in range(w):
            for power in bits(factor):
                equations[power] |= 1 << column * w + row
            factor <<= 1
            factor ^= polynomial if factor >> w else 0
    return equations


@cache
def _eliminate(equations: tuple[int, ...], unknown: int) -> dict[int, int]:
    """Gauss-Jordan elimination. Maps each pivot among the unknowns to the one equation that has it."""
    pivots: dict[int, int] = {}
    for equation in equations:
        for pivot, other in pivots.items():
            equation ^= other if equation >> pivot & 1 else 0
        if equation & unknown:
            pivot = (equation & unknown).bit_length() - 1
            pivots = {at: other ^ equation if other >> pivot & 1 else other for at, other in pivots.items()}
            pivots[pivot] = equation
    return pivots
