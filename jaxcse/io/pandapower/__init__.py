"""A pandapower net as a `Network`. pandapower itself is imported only when a function needs it.

`jaxcse.pandapower` builds its estimation interface on this conversion.
"""
