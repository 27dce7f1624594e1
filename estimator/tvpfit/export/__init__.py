"""Results out, for people: as words, tables and spreadsheets."""
