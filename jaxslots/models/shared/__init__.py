"""What more than one family uses: so far the network, the settings and the data of `piano` and `demix`."""
