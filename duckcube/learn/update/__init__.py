"""From a part and more rows, or from several parts, to one part. No old row is needed."""
