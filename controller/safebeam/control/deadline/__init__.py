"""Which method runs, on which users and for how long, within a step's budget."""
