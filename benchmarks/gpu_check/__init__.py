"""`make gpu-check`: where jaxslots stands on the GPU at hand."""
