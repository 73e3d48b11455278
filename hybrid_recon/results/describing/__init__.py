"""The records in which a result describes its report, and the pieces that several results share."""
