"""A problem becomes verified beams: the engines, and the verifier that judges them."""
