"""Lets `python -m napari_ipfs` stand for the command."""

from napari_ipfs.cli import main

main()
