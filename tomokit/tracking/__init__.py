"""Poses from the frames at their full width, their order in time and any recorded angles."""
