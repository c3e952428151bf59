"""Data with a known truth, and helpers, that several test modules share."""
