"""MATPOWER cases, as `.m` text and `.mat` files."""
