"""Terms and columns to a `Design`, and the same for new rows."""
