"""One module per board. None has met physical hardware: each is tested against its emulator."""
