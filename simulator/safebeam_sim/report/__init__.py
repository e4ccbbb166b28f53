"""Pages and charts, in a browser or a terminal. Nothing here knows what a page is about."""
