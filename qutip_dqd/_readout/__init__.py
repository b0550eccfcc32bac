"""What is read: the probabilities of events and of records, and single shots."""
