"""One module for each run. `tuning/run` finds them here.

A module's name, with hyphens for underscores, is the run's name. The first line of its docstring describes it in
`tuning/run --help`. Its `main()` parses `sys.argv`, and returns the exit status or None for success.
"""
