"""Compiled programs: how they are traced, kept on disk, chained and run side by side."""
