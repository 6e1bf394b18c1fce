"""What every job shares: channels, from their events to each method's workspace."""
