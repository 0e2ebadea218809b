"""Readers and writers: cells, dates, headers and layouts."""
