"""Each user's margin, which reports move, or without them an audit on later soundings."""
