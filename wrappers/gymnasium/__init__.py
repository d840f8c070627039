"""The Gymnasium environments, in which one dispatcher decides for one train at a time."""
