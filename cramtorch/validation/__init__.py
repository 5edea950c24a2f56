"""Checks of what users give: their arrays and their settings."""
