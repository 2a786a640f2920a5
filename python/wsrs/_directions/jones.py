"""How Jones matrices P and Q carry a polarisation σ into the data: as P σ Qᴴ.

A *hand* is one plane of the samples that gains act on. Scalar gains leave polarisations apart, so
then those are the hands. Otherwise the hands are correlations.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

from wsrs._settings.stokes import coefficient, requirement

#: A matrix's entries, row by row.
_FEEDS = (("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL"))


class Term(NamedTuple):
    """One jansky adds factor · P[first] · Q[second]* to a hand."""

    hand: int
    first: int
    second: int
    factor: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Coupling:
    #: The correlations that are the hands. Empty if the polarisations are.
    correlations: tuple[str, ...]
    #: For each polarisation: its terms, and the sum of the squares of its hands with unit gains.
    terms: Sequence[Sequence[Term]]
    norms: Sequence[float]

    def own(self, pol: int) -> tuple[list[int], list[Term]]:
        """The hands that it reaches, and its terms with their places among those."""
        hands = sorted({term.hand for term in self.terms[pol]})
        return hands, [term._replace(hand=hands.index(term.hand)) for term in self.terms[pol]]

    @property
    def hands(self) -> int:
        return len(self.correlations or self.terms)

    @property
    def mixes_pols(self) -> bool:
        hands = [{term.hand for term in terms} for terms in self.terms]
        return any(first & second for first, second in combinations(hands, 2))


def coupling_for(
    pols: Sequence[str], entries: int, present: Collection[str], sums_hands: bool, reads: str
) -> Coupling:
    """For gains of so many `entries`, and the correlations that are `present` in the data.

    `reads` is "scalar" to form the polarisation before the gains act, "diagonal" to leave the
    cross hands out, or else empty. It raises LookupError, with what is needed.
    """
    if entries == 1:
        return Coupling((), [[Term(n, 0, 0, (1, 0))] for n in range(len(pols))], [1] * len(pols))
    feeds = [names for names in _FEEDS if set(names) & set(present)]
    if len(feeds) != 1:
        raise LookupError("matrices need the correlations of one kind of feed, in every window")
    names, each_pol, norms = feeds[0], [], []
    usable = [name in present and (reads != "diagonal" or name[0] == name[1]) for name in names]
    for pol in pols:
        sigma = [coefficient(pol, name, sums_hands) for name in names]
        if not any(sigma) or any(s and not can for s, can in zip(sigma, usable, strict=True)):
            raise LookupError(f"{requirement(pol)}, in every window")
        terms = []
        for i, j, a, b in product(range(2), repeat=4):
            if sigma[2 * a + b] and usable[2 * i + j] and (entries == 4 or (a, b) == (i, j)):
                places = (2 * i + a, 2 * j + b) if entries == 4 else (a, b)
                terms.append((2 * i + j, *places, complex(sigma[2 * a + b])))
        norm = sum(abs(s) ** 2 for s in sigma)
        if reads == "scalar":
            terms = [(h, p, q, f * sigma[h].conjugate() / norm) for h, p, q, f in terms if sigma[h]]
        each_pol.append(terms)
        norms.append(1 if reads == "scalar" else norm)
    hands = [] if reads == "scalar" else sorted({term[0] for terms in each_pol for term in terms})
    numbered = [
        [Term(hands.index(h) if hands else pol, p, q, (f.real, f.imag)) for h, p, q, f in terms]
        for pol, terms in enumerate(each_pol)
    ]
    return Coupling(tuple(names[hand] for hand in hands), numbered, norms)
