"""The lane engine: duality directions and a power loading, for many subbands at once."""
