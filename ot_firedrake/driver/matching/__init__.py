"""First guesses from comparing the images directly, which reach what no descent on the objective would."""
