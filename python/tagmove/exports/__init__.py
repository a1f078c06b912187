"""Write a model's program and data to a folder, run that folder, and load draws that were made from it."""
