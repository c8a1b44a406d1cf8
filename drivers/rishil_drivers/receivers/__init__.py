"""One module per receiver."""
