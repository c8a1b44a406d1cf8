"""One module a command, named after it. Heavy imports go inside the function, so that --help stays quick."""
