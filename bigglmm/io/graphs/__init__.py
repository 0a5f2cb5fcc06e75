"""From any form of neighbours to one checked graph.

In this package a `place` is what messages call the graph's source. A link is one area's listing of another, and an
island is an area without neighbours.
"""
