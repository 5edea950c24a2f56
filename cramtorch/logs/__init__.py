"""The rows of a log, as a few numbers a row in memory and everything else in chunks."""
