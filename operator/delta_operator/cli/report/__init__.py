"""`deltactl report`: one HTML page that needs neither a network nor a script."""
