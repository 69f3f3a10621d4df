"""The server's database: accounts and the queue. Results stay in MLflow."""
