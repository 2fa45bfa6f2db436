"""From notes to sound: FluidSynth, samplers and additive synthesis."""
