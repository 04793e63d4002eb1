"""The cliques of a chordal extension, on which a PSD matrix can be completed (Grone, 1984)."""

import heapq

Links = dict[tuple[int, int], float]  # an admittance for each pair of buses, the lower first


def chordal(n: int, links: Links) -> tuple[Links, list[list[int]]]:
    """The links with their fill, and the maximal cliques, by minimum-degree elimination.

    A new link gets the admittance that Kron reduction would give it.
    """
    near: list[dict[int, float]] = [{} for _ in range(n)]
    for (i, j), y in links.items():
        near[i][j] = near[j][i] = y
    filled, cliques, gone = dict(links), [], [False] * n
    holding: list[list[set[int]]] = [[] for _ in range(n)]
    queue = [(len(own), i) for i, own in enumerate(near)]
    heapq.heapify(queue)
    while queue:
        degree, k = heapq.heappop(queue)
        if gone[k] or degree != len(near[k]):
            continue
        gone[k], own, total = True, near[k], sum(near[k].values())
        if not any((clique := {k, *own}) <= earlier for earlier in holding[k]):
            cliques.append(sorted(clique := {k, *own}))
            for i in own:
                holding[i].append(clique)
        for i in own:
            del near[i][k]
            for j in (j for j in own if j > i):
                near[i][j] = near[j][i] = near[i].get(j, 0.0) + own[i] * own[j] / total
                filled.setdefault((i, j), near[i][j])
        for i in own:
            heapq.heappush(queue, (len(near[i]), i))
    return filled, cliques


def stiffest_tree(clique: list[int], links: Links) -> list[tuple[int, int]]:
    """A spanning tree of the clique, on its largest admittances (Prim's algorithm)."""
    inside, tree = clique[:1], []
    while rest := [j for j in clique if j not in inside]:
        pairs = ((min(i, j), max(i, j)) for i in inside for j in rest)
        tree.append(pair := max(pairs, key=links.__getitem__))
        inside += [bus for bus in pair if bus in rest]
    return tree
