"""What all results share: their folders, tables, fields and the parts of their pictures."""
