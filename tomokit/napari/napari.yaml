name: tomokit
display_name: tomokit
contributions:
  commands:
    - id: tomokit.get_reader
      title: Open a tomokit result
      python_name: tomokit.napari.reader:get_reader
    - id: tomokit.reconstruct
      title: Reconstruct with unknown angles
      python_name: tomokit.napari.widget:ReconstructionWidget
  readers:
    - command: tomokit.get_reader
      filename_patterns: ["*.h5", "*.hdf5", "*.zarr"]
      accepts_directories: true
  widgets:
    - command: tomokit.reconstruct
      display_name: Reconstruct
