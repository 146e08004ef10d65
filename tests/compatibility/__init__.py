"""A program written against release 0.1.0, and what that release gave."""
