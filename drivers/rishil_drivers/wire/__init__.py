"""Wire formats, with no I/O: drivers and emulators share them."""
