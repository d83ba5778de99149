"""Strategies: each takes a model to the convex problems that are solved, and the answers back.

A module of this package enters its strategy with `@strategy`; nothing else needs to name it.
"""

from proxlang.graph.call import import_definitions

import_definitions(__name__, __path__)
