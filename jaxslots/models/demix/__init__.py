"""Denoise-then-demix: any piano is mapped to a canonical one, whose note spectra then explain it."""
