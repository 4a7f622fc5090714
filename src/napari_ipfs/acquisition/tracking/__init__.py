"""Following the markers, and turning their drift into corrections."""
