"""What may be wrong with a fit: its verdict, its errors, and the checks of the model."""
