"""The cone model projected onto the junctions: a small MILP, whose curvature comes as cuts.

A chain between two junctions feeds one way, feeds the other way, or is open at one of its switches. In each
state its buses and laterals form a radial *piece* that hangs from a junction. Only the piece's loss, reactive
consumption and far voltage are variables. docs/proofs.md derives the cuts that bound them.
"""
