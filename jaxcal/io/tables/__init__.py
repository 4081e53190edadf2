"""The steps behind :mod:`jaxcal.io.read`: bytes, a grid of cells, a body of named columns, a layout."""
