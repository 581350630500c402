"""The pieces that methods are built from: line searches and quasi-Newton models."""
