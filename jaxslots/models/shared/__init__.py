"""What more than one family uses."""
