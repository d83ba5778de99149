# mypy: allow-untyped-decorators
"""Maximum flow by two search trees that are kept between augmentations (Boykov and Kolmogorov, 2004).

The graph is regular: arc a of node p leads to `p + arcs[a]`, and arc `a ^ 1` leads back. Nodes without capacity pad
both ends of the list, so that no step leaves it.
"""

from typing import Any

from proxlang.engines.pairwise.native.signatures import helper

FREE, SOURCE, SINK = 0, 1, 2
ROOT, ORPHAN = -1, -2  # in place of the arc to a parent
TREE, PARENT, STAMP, DEPTH, NEXT_ACTIVE, NEXT_ORPHAN = range(6)  # the columns of `nodes`
COLUMNS = 6
UNLISTED = -1  # a list ends with a node that names itself


@helper
def _append(nodes: Any, ends: Any, link: Any, p: Any) -> None:
    """To the list that runs through the column `link`, from `ends[link, 0]` to `ends[link, 1]`."""
    if nodes[p, link] == UNLISTED:
        nodes[p, link] = p
        if ends[link, 0] == UNLISTED:
            ends[link, 0] = p
        else:
            nodes[ends[link, 1], link] = p
        ends[link, 1] = p


@helper
def _pop(nodes: Any, ends: Any, link: Any) -> Any:
    p = ends[link, 0]
    ends[link, 0] = UNLISTED if nodes[p, link] == p else nodes[p, link]
    nodes[p, link] = UNLISTED
    return p


@helper
def _augment(residual: Any, excess: Any, arcs: Any, nodes: Any, ends: Any, tail: Any, bridge: Any) -> None:
    """Along the path through the arc `bridge` of `tail`. Nodes below a saturated arc become orphans."""
    head = tail + arcs[bridge]
    flow = residual[tail, bridge]
    for pushing in range(2):
        for side in range(2):
            p = head if side else tail
            while nodes[p, PARENT] != ROOT:
                up = nodes[p, PARENT]
                parent = p + arcs[up]
                start, arc = (p, up) if side else (parent, up ^ 1)
                if pushing:
                    residual[start, arc] -= flow
                    residual[start + arcs[arc], arc ^ 1] += flow
                    if residual[start, arc] <= 0:
                        nodes[p, PARENT] = ORPHAN
                        _append(nodes, ends, NEXT_ORPHAN, p)
                else:
                    flow = min(flow, residual[start, arc])
                p = parent
            if pushing:
                excess[p] += flow if side else -flow
                if excess[p] == 0:
                    nodes[p, PARENT] = ORPHAN
                    _append(nodes, ends, NEXT_ORPHAN, p)
            else:
                flow = min(flow, abs(excess[p]))
    residual[tail, bridge] -= flow
    residual[head, bridge ^ 1] += flow


@helper
def _depth(arcs: Any, nodes: Any, start: Any, time: Any) -> Any:
    """The distance from the terminal, or -1 below an orphan. The path is stamped, to cut the next walk short."""
    p, depth = start, 0
    while nodes[p, STAMP] != time and nodes[p, PARENT] >= 0:
        p, depth = p + arcs[nodes[p, PARENT]], depth + 1
    if nodes[p, STAMP] != time:
        if nodes[p, PARENT] == ORPHAN:
            return -1
        nodes[p, STAMP], nodes[p, DEPTH] = time, 0
    depth += nodes[p, DEPTH]
    p, remaining = start, depth
    while nodes[p, STAMP] != time:
        nodes[p, STAMP], nodes[p, DEPTH] = time, remaining
        p, remaining = p + arcs[nodes[p, PARENT]], remaining - 1
    return depth


@helper
def _adopt(residual: Any, arcs: Any, nodes: Any, ends: Any, p: Any, time: Any) -> None:
    """Finds the orphan a parent in its tree, or else sets it free and makes orphans of its children."""
    tree, best, best_depth = nodes[p, TREE], ORPHAN, 1 << 30
    for a in range(len(arcs)):
        q = p + arcs[a]
        if nodes[q, TREE] == tree and (residual[q, a ^ 1] if tree == SOURCE else residual[p, a]) > 0:
            depth = _depth(arcs, nodes, q, time)
            if 0 <= depth < best_depth:
                best, best_depth = a, depth
    if best != ORPHAN:
        nodes[p, PARENT], nodes[p, STAMP], nodes[p, DEPTH] = best, time, best_depth + 1
        return
    nodes[p, TREE] = FREE
    for a in range(len(arcs)):
        q = p + arcs[a]
        if nodes[q, TREE] == tree:
            if (residual[q, a ^ 1] if tree == SOURCE else residual[p, a]) > 0:
                _append(nodes, ends, NEXT_ACTIVE, q)
            if nodes[q, PARENT] == a ^ 1:
                nodes[q, PARENT] = ORPHAN
                _append(nodes, ends, NEXT_ORPHAN, q)


@helper
def maximum_flow(residual: Any, excess: Any, arcs: Any, nodes: Any, ends: Any) -> None:
    """`excess` is the capacity from the source, or minus that to the sink. `nodes` and `ends` are working space.

    Afterwards the nodes in the tree SOURCE are the smallest source side of a minimum cut.
    """
    ends[NEXT_ACTIVE, 0] = ends[NEXT_ORPHAN, 0] = UNLISTED
    for p in range(len(excess)):
        nodes[p, TREE] = SOURCE if excess[p] > 0 else SINK if excess[p] < 0 else FREE
        nodes[p, PARENT], nodes[p, STAMP], nodes[p, DEPTH] = ROOT, 0, 0
        nodes[p, NEXT_ACTIVE] = nodes[p, NEXT_ORPHAN] = UNLISTED
        # The flow is maximal once the source's tree cannot grow, so the many roots of the sink's need no visit.
        if excess[p] > 0:
            _append(nodes, ends, NEXT_ACTIVE, p)
    time = 0
    while ends[NEXT_ACTIVE, 0] != UNLISTED:
        p, a = _pop(nodes, ends, NEXT_ACTIVE), 0
        while a < len(arcs) and nodes[p, TREE] != FREE:
            tree, q = nodes[p, TREE], p + arcs[a]
            tail, arc = (p, a) if tree == SOURCE else (q, a ^ 1)
            if residual[tail, arc] > 0:
                if nodes[q, TREE] == SOURCE + SINK - tree:
                    time += 1
                    _augment(residual, excess, arcs, nodes, ends, tail, arc)
                    while ends[NEXT_ORPHAN, 0] != UNLISTED:
                        _adopt(residual, arcs, nodes, ends, _pop(nodes, ends, NEXT_ORPHAN), time)
                    continue
                free = nodes[q, TREE] == FREE
                if free or (nodes[q, STAMP] <= nodes[p, STAMP] and nodes[q, DEPTH] > nodes[p, DEPTH] + 1):
                    nodes[q, TREE], nodes[q, PARENT] = tree, a ^ 1
                    nodes[q, STAMP], nodes[q, DEPTH] = nodes[p, STAMP], nodes[p, DEPTH] + 1
                if free:
                    _append(nodes, ends, NEXT_ACTIVE, q)
            a += 1
