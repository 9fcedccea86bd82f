"""A bank's tables, and seeded random changes to them, as SQL."""

import random
from datetime import datetime, timedelta

TABLES = """
CREATE TABLE accounts (id bigint PRIMARY KEY, balance numeric(12, 2), age integer, tier text);
CREATE TABLE follows (
    follower bigint, followee bigint, strength numeric(8, 3) NOT NULL, PRIMARY KEY (follower, followee)
);
CREATE TABLE holdings (
    id serial PRIMARY KEY, holder bigint NOT NULL, issuer bigint NOT NULL, shares integer NOT NULL,
    UNIQUE (holder, issuer)
);
ALTER TABLE holdings REPLICA IDENTITY FULL;
CREATE TABLE payments (
    id serial PRIMARY KEY, payer bigint NOT NULL, payee bigint NOT NULL, amount numeric(12, 2) NOT NULL,
    created_at timestamp NOT NULL
);
"""

EVERY_ROW_CHANGES = """
UPDATE accounts SET age = 100 + id, balance = NULL;
UPDATE follows SET strength = strength + 1;
UPDATE holdings SET shares = shares + 1;
"""

# The changes of one holding's ends may come from several rows, so only one partition keeps their order.
PARTITIONS = {"accounts": 2, "follows": 3, "holdings": 1, "payments": 2}
TIERS = ["basic", "gold", "privé"]
FAR_ENDS = 3  # few, so that random changes often meet a row


class History:
    """IDs go from 1 to `accounts`, since 0 is what Debezium gives for an old value that it does not know."""

    def __init__(self, seed, accounts):
        self._random, self._accounts = random.Random(seed), accounts

    def transactions(self, count):
        kinds = [self._account, self._follow, self._holding, self._payments]
        return "".join(f"BEGIN; {'; '.join(self._random.choice(kinds)())}; COMMIT;\n" for _ in range(count))

    def _account(self):
        def values():
            tier = f"'{self._random.choice(TIERS)}'"
            values = {"balance": self._decimal(2), "age": self._random.randrange(100), "tier": tier}
            return {name: "NULL" if self._random.random() < 0.3 else value for name, value in values.items()}

        return self._changes("accounts", {"id": self._accounts}, values)

    def _follow(self):
        ends = {"follower": self._accounts, "followee": FAR_ENDS}
        return self._changes("follows", ends, lambda: {"strength": self._decimal(3)})

    def _holding(self):
        ends = {"holder": self._accounts, "issuer": FAR_ENDS}
        return self._changes("holdings", ends, lambda: {"shares": self._random.randrange(1000)})

    def _payments(self):
        for _ in range(self._random.randint(1, 2)):
            payer, payee = (self._random.randint(1, self._accounts) for _ in range(2))
            at = datetime(2024, 1, 1) + timedelta(microseconds=self._random.randrange(10**13))
            yield f"INSERT INTO payments VALUES (DEFAULT, {payer}, {payee}, {self._decimal(2)}, '{at}')"

    def _changes(self, table, highest, values):
        """Several changes to one row. They share a commit time, so only their order tells which is last."""
        key = {column: self._random.randint(1, high) for column, high in highest.items()}
        for step in self._random.choices(
            ["insert", "update", "delete", "renew", "move"], [3, 3, 2, 2, 2], k=4
        ):
            where = _equal(key, " AND ")
            if step in ("delete", "renew"):
                yield f"DELETE FROM {table} WHERE {where}"
            if step in ("insert", "renew"):
                row = key | values()
                columns, listed = ", ".join(row), ", ".join(map(str, row.values()))
                yield f"INSERT INTO {table} ({columns}) VALUES ({listed}) ON CONFLICT DO NOTHING"
            elif step == "update":
                yield f"UPDATE {table} SET {_equal(values(), ', ')} WHERE {where}"
            elif step == "move":
                column = self._random.choice(list(key))
                key = key | {column: self._random.randint(1, highest[column])}
                free = f"NOT EXISTS (SELECT FROM {table} WHERE {_equal(key, ' AND ')})"
                yield f"UPDATE {table} SET {column} = {key[column]} WHERE {where} AND {free}"

    def _decimal(self, scale):
        return f"{self._random.uniform(-500, 5000):.{scale}f}"


def _equal(values, separator):
    return separator.join(f"{column} = {value}" for column, value in values.items())
