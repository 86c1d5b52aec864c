"""What an estimate tells its reader: tables, summaries, and whether the readings fit."""
