"""Many runs or solves that answer one question: the paper, sweeps and latency profiles."""
