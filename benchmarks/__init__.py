"""PyTorch twins and measurements. The package never imports these."""
