"""Splits a graph's links into matchings, which are sets of links that share no node."""

from .graphs import Edges


def edge_colouring(edges: Edges) -> dict[tuple[int, int], int]:
    """Return an edge colouring: a number for each link that no other link of either end has.

    Each link is listed in both directions, and the links with one number form a matching. Links are
    coloured in the order of the bits in which their ends differ. That gives an even ring two
    matchings, and a hypercube one for each dimension.
    """
    pairs = zip(edges.sources.tolist(), edges.targets.tolist(), strict=True)
    taken, found = [0] * edges.size, {}  # `taken` has a bit for each colour that a node has.
    for _, a, b in sorted((a ^ b, a, b) for a, b in pairs if a < b):
        either = taken[a] | taken[b]
        lowest_free = ~either & (either + 1)
        found[a, b] = found[b, a] = lowest_free.bit_length() - 1
        taken[a] |= lowest_free
        taken[b] |= lowest_free
    return found
