"""What is priced for each coming meeting, from quotes and a calendar alone."""
