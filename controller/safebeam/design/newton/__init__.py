"""The Newton engine: SQP on the beams themselves, with a certificate from the relaxation."""
