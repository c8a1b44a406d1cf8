"""Samples in, a fix out."""
