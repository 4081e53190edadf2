"""The steps behind :mod:`jaxcal.io.read`: bytes, a grid of cells, a frame of named columns, a layout."""
