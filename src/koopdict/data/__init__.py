"""File readers, molecular features, and the data sets that training reads."""
