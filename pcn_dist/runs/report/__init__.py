"""Draws the figures of a run, or of several, and puts them on a page of HTML."""
