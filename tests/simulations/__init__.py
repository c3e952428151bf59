"""The slow simulations behind docs/accuracy.md."""
