"""The hosted competition: accounts, uploads and a queue, around the leaderboard's pages."""
