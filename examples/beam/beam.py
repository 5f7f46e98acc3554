"""A laminated beam: python3 beam.py PLIES HEIGHT prints its mass and its bending stress."""

import sys

PLY_THICKNESS = 0.1

width = PLY_THICKNESS * int(sys.argv[1])
height = float(sys.argv[2])
print(f"mass = {width * height}")
print(f"stress = {5 / (width * height**2)}")
