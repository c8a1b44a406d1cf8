"""Scene files, plans, measurement tables and recordings."""
