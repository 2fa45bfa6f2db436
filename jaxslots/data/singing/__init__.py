"""Songs with a voice stem and its pitch, and the mixtures that `vocals` trains on."""
