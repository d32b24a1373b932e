"""Deterministic adaptive quadrature: on a line, and on boxes in two or three dimensions.

The terms for a line are these:

- An *arm* is a part of the range, measured by the distance from its *anchor*: a limit, or zero.
- A *panel* is a subinterval of an arm, on which one Gauss-Lobatto rule is applied.
- The *strip* is the first panel of an arm, next to the anchor.
- The *scan* is the first pass over all arms, before any panel is split.
"""
