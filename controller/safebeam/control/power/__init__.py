"""The least power: who is admitted, and which method runs for how long."""
