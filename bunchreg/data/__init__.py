"""Any frame to typed columns."""
