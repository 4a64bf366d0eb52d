"""The optimality conditions as arrays, and the natural units that searches work in."""
