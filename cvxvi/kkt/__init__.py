"""The optimality conditions as arrays, and the yardstick that says how well a point meets them."""
