"""The provers, and the loop in which a solver proposes, the AC power flow checks and a cut corrects."""
