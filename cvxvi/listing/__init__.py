"""What a `Result` reads: the values of expressions at a solve, and the report of each entry."""
