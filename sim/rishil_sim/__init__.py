"""The simulated world, and emulated boards and receivers."""
