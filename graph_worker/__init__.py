"""The graph worker: it holds whole edge types from `history`, and answers walks and PageRank from them."""
