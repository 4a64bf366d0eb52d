"""Evidence that C is empty, that there is no solution, or that F is not monotone."""
