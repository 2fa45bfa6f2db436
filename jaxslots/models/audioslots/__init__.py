"""AudioSlots (Reddy et al., 2023), and a fast design for the same job: voices apart."""
