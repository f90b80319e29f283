"""A rough ensemble of paths that finds a density's scale and domain, or why it has none. No figure comes from it."""
