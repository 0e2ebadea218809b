"""The fitted mixture: saving, predicting, choosing the number of clusters, reporting."""
