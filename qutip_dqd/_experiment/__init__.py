"""What users write: devices, steps, envelopes and states."""
