"""What the environments of every library share: checks of arguments, spaces, copies and rendering."""
