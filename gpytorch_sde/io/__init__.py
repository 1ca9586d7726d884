"""Reading series from files, and writing tables and reports."""
