"""What the layers and the pipelines need to know of the machine that they run on."""
