"""Songs as voice, drums, bass and other, in stereo at 44.1 kHz."""
