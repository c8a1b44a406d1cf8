"""The scene and its mathematics. Imports nothing else of ours."""
