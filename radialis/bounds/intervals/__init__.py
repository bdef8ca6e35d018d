"""Interval power flows, which show for many configurations at once that none is within limits.

`groups` divides a network into a core and groups of feeders. `core` encloses the voltages of the one, and
`boxes` sifts the configurations of the others. Each interval holds for every power flow within limits.
"""
