"""From activations to events."""
