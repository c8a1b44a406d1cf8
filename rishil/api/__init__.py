"""The functions that `rishil` exports: they check what users pass, and join the parts."""
