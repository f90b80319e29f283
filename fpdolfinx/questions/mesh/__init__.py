"""The tagged mesh itself."""
