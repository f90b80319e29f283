"""Results, and their files, tables and pictures."""
