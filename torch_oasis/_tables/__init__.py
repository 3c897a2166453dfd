"""Users' files: read into tables, then coded as rows of numbers for a `Preparation`."""
