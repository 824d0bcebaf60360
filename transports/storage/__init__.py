"""Data folders and backup files."""
