"""The plugin for napari: a reader of results, and a widget that reconstructs a layer.

napari finds both through napari.yaml. Nothing else in tomokit imports this package.
"""
