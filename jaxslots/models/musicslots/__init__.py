"""MusicSlots (Gha et al., 2023), its baselines, and our own networks for the same job."""
