"""Maximum entropy and Sampford sampling. docs/max-entropy.md derives them, in the same letters."""
