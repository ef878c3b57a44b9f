"""Tables, locations and options as users give them, checked and converted once."""
