"""The one training loop and what surrounds it. Nothing here knows a model family."""
