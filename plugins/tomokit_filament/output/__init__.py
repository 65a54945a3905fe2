"""From solutions to what a user gets: the verdict, the result, its exhibits and the files for RELION."""
