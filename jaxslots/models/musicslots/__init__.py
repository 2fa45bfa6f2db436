"""MusicSlots (Gha et al., 2023), its baselines, and our own designs for the same job."""
