"""Long sequences, pair by pair."""
