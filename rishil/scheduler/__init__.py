"""Device protocols, strategies, and the one loop that plays slots."""
