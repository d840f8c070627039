"""Fresh lines, periodic timetables and disruptions, drawn on a given map."""
