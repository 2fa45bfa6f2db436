"""AudioSlots (Reddy et al., 2023), and a fast network for the same job: separating voices."""
