"""From time labels to a calendar: read them, choose the step, name the periods."""
