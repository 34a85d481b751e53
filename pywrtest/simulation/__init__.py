"""Simulation studies of size and power, with the paper's designs or your own."""

from pywrtest.simulation._design import Design
from pywrtest.simulation._paper import paper_design, paper_designs, paper_tables
from pywrtest.simulation._plot import plot_power
from pywrtest.simulation._study import run_study

__all__ = ["Design", "paper_design", "paper_designs", "paper_tables", "plot_power", "run_study"]
