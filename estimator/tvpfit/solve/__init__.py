"""Error-controlled integration of many members at once."""
