"""The steps on a device, checked and resolved into the one timeline that every solver reads."""
