"""An estimate comes in: its stamp, alignment, the gate, and the scores of earlier forecasts."""
