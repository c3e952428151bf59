"""What several estimators use."""
