"""Examples 1 to 4 of Wang, So, Chang, Ma and Chi, "Outage Constrained Robust Transmit
Optimization for Multiuser MISO Downlinks" (arXiv 1108.0982)."""
