"""The ELBO and the filters. They know the model contract and no family."""
