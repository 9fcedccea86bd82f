from helios.offline.graph import Graph


def graph_of(folder, text):
    path = folder / "graph.toml"
    path.write_text(text, encoding="utf-8")
    return Graph(path)


def with_queries(text, queries):
    """A graph file that has these queries in the place of its own."""
    lines = "".join(f'{name} = "{query}"\n' for name, query in queries.items())
    return f"{text.partition('[queries]')[0]}\n[queries]\n{lines}"
