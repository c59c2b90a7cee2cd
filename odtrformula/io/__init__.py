"""Read a study's data file, as people really save it, into a DataFrame."""

from odtrformula.io.read import read_table

__all__ = ["read_table"]
