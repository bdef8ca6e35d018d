"""Inequalities that hold for every AC solution within the limits. Numbers only: nothing here loads Pyomo."""
