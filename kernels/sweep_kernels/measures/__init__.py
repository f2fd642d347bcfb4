"""What a closed loop does, beyond being stable."""
