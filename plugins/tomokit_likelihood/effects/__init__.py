"""The ways in which a scan may depart from one object in an ideal instrument, other than by moving."""
