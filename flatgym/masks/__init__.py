"""Action masks. Each keeps a state, a NamedTuple of arrays, and answers with a route for every choice it allows."""
