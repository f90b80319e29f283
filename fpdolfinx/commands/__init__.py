"""One public function for each command. Each checks its input first, and only then loads the solver."""
