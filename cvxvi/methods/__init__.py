"""The paper's algorithms. Each is an endless generator of iterates; the driver decides when to stop."""
