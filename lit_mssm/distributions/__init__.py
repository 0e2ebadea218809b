"""The distributions and supports that torch lacks."""
