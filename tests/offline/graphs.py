from helios.offline.graph import Graph


def graph_of(folder, text):
    path = folder / "graph.toml"
    path.write_text(text, encoding="utf-8")
    return Graph(path)
