"""The parts of a forecast: a pilot, rehearsals of the planner, and the spread over a sweep."""
