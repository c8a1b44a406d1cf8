"""Boards and receivers that speak the real wire formats, and threads that serve them."""
