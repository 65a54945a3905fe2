"""From class averages to strips: the filament straightened, centred and scaled, with its noise measured."""
