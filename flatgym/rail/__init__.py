"""The railway as a graph: nodes, distances, junctions and paths."""
