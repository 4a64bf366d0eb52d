"""Newton steps on the optimality conditions, and their linear algebra."""
