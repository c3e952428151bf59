"""What a user asks of a correction afterwards: tests, comparisons, simulations and figures."""
