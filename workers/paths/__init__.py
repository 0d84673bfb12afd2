"""Couples a fine and a coarse path of a model into a program."""
