"""The whole pose of each frame of a stack, fitted together with a volume."""
