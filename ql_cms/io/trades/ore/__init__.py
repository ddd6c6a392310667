"""The portfolio files of ORE, the Open Source Risk Engine."""
