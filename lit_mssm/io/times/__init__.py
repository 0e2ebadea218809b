"""Times as they are written, and the calendar that they follow."""
