"""Users' files: read into tables, then prepared as rows of numbers."""
