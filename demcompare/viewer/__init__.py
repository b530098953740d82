"""`demcompare view`: a result's page on a local server, with its inputs behind the map."""
