"""The tests and figures that a user asks of an average marginal effect."""
