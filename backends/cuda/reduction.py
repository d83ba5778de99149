"""How the threads share a kernel with totals, and the kernels that finish those."""

from dataclasses import dataclass

from proxlang.kernel.expr import Field
from proxlang.kernel.form import Kernel, Total

WARP = 32
SHORTEST_CHAIN = 4  # entries for one thread; fewer do not pay for the tree
LONGEST_CHAIN = 1024  # a longer sum could lose more digits than the certificate allows for


@dataclass(frozen=True)
class Teams:
    """The entries that go into one result are cut into `parts`, and `width` threads reduce each part."""

    width: int  # a power of two
    parts: int

    @staticmethod
    def choose(groups: int, length: int, block: int, threads: int) -> "Teams":
        """For `groups` results of `length` entries each, on a device that `threads` keep busy."""
        width = min(block, 1 << max(length.bit_length() - 1, 0))
        while width > WARP and groups * width >= 2 * threads and 2 * length <= width * LONGEST_CHAIN:
            width //= 2
        busy = min(threads // (max(groups, 1) * width), length // (width * SHORTEST_CHAIN))
        return Teams(width, max(1, busy, -(-length // (width * LONGEST_CHAIN))))


def finishers(kernel: Kernel) -> list[tuple[Kernel, list[Field]]]:
    """Kernels that reduce the tiles' results, each with the fields that its totals stand for.

    Their names say nothing of `kernel`, so that few of them are ever compiled.
    """
    alike: dict[tuple[tuple[str, ...], str], list[Total]] = {}
    for total in sorted(kernel.totals if kernel.space else (), key=lambda total: total.reduction):
        alike.setdefault((total.field.axes, total.field.dtype), []).append(total)
    found, space = [], ("result", "tile")
    for (_, dtype), totals in alike.items():
        finished = tuple(
            Total(Field(f"whole{k}", space[:1], dtype), total.reduction, Field(f"tiles{k}", space, dtype).at())
            for k, total in enumerate(totals)
        )
        found.append((Kernel("finish", space, dtype, totals=finished), [total.field for total in totals]))
    return found


def launched(kernel: Kernel) -> list[Kernel]:
    """All that may run on the device for this kernel."""
    return [kernel, *(finisher for finisher, _ in finishers(kernel))]
