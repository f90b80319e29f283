"""One folder for each command, with its equation, public function, result, table and picture.

A function checks its input first, and only then loads the solver.
"""
