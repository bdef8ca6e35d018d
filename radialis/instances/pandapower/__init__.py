"""pandapower nets, as objects, JSON and Excel, and the SimBench grids."""
