"""What is minimised: geometry, parameters, presets and the discrete problem at one resolution. It knows no solver."""
