"""A Markov chain at a lag."""
