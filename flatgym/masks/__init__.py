"""Action masks. Each keeps a guard, a NamedTuple of arrays, and answers with a route for every choice it allows."""
