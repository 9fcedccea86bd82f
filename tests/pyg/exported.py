"""The shop with two exported models."""

import numpy as np

from tests.pyg.shop import USERS, PairScorer, Sage, gnn, shop_graph

# isort: split
from helios.pyg import Loader, export_onnx

ROLES = {"payer": "payees", "payee": "payers"}


class Shop:
    def __init__(self, folder):
        self.folder, self.graph = folder, shop_graph(folder)
        users = Loader(self.graph, "recommend", USERS)
        self.ranker, self.fraud = gnn.to_hetero(Sage(), next(iter(users)).metadata()), PairScorer()
        self.pairs, self.inputs = {"payer": USERS, "payee": USERS[::-1]}, {"amount": np.linspace(0, 5, 20)}
        self.payments = Loader(self.graph, ROLES, self.pairs, inputs=self.inputs)
        export_onnx(self.ranker, users, folder / "ranker.onnx")
        export_onnx(self.fraud, self.payments, folder / "fraud.onnx")

    def ranked(self, seeds):
        (batch,) = Loader(self.graph, "recommend", seeds)
        return self.ranker(batch.x_dict, batch.edge_index_dict)["User"].detach().numpy()
