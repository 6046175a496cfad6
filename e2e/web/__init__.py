"""What the server, the review editor and the report share: access control, errors and parts of pages."""
