"""The start of a fit, and the reduction of many columns to a few slow coordinates.

`start` settles the delays and the projection, and places the dictionary. With many columns, `tica`
finds the coordinates, `encoder` computes them, and `sizing` chooses the dictionary's size.
"""
