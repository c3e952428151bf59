"""What every layer uses: findings, options and their checks, and array types."""
