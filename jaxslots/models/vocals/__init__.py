"""Takes the singing voice out of a song, and follows its pitch. No paper has this network."""
