"""The real data as update records for the oracle, read with the standard library and not with the product."""

import csv
import gzip
from datetime import datetime, timedelta
from decimal import Decimal

from tests.real_data import data_file


def movielens():
    for user, movie, rating, time_s in _rows("movielens/ratings.csv", ","):
        features = {"rating": float(rating)}
        yield _edge("Rated", user, movie, int(time_s) * 10**6, weight=float(rating), features=features)
    for movie, *_ in _rows("movielens/movies.csv", ","):
        yield _vertex("Movie", movie, 0)


def finbench():
    def transfer(src, dst, amount, time_us):
        return _edge("Transfer", src, dst, time_us, weight=float(amount), features={"amount": float(amount)})

    for account, created, blocked, _ in _rows("ldbc-finbench/Account.csv", "|"):
        yield _vertex("Account", account, _date_us(created), blocked={"false": 0, "true": 1}[blocked])
    for src, dst, amount, created in _rows("ldbc-finbench/AccountTransferAccount.csv", "|"):
        yield transfer(src, dst, amount, _date_us(created))
    for time_ms, _, src, dst, amount, *_ in _rows("ldbc-finbench/AddAccountTransferAccountWrite12.csv", "|"):
        yield transfer(src, dst, amount, int(time_ms) * 1000)


def snb():
    for person, _, _, _, birthday, time_ms, *_ in _rows("ldbc-snb/person_0_0.csv", "|"):
        yield _vertex("Person", person, int(time_ms) * 1000, birthday=int(birthday))
    for comment, time_ms, *_, length in _rows("ldbc-snb/comment_0_0.csv", "|"):
        yield _vertex("Comment", comment, int(time_ms) * 1000, length=float(length))
    for forum, _, time_ms in _rows("ldbc-snb/forum_0_0.csv", "|"):
        yield _vertex("Forum", forum, int(time_ms) * 1000)
    files = {
        "Knows": "person_knows_person",
        "Likes": "person_likes_comment",
        "HasMember": "forum_hasMember_person",
    }
    for name, file in files.items():
        for src, dst, time_ms in _rows(f"ldbc-snb/{file}_0_0.csv", "|"):
            yield _edge(name, src, dst, int(time_ms) * 1000)


def mathoverflow():
    for src, dst, time_s in _rows("snap/sx-mathoverflow.txt.gz", " ", header=False):
        yield _edge("Replied", src, dst, int(time_s) * 10**6)


def bitcoin():
    for src, dst, rating, time_s in _rows("snap/soc-sign-bitcoinotc.csv.gz", ",", header=False):
        yield _edge("Trusts", src, dst, round(Decimal(time_s) * 10**6), weight=float(rating))


def _rows(path, delimiter, header=True):
    opener = gzip.open if path.endswith(".gz") else open
    with opener(data_file(path), "rt", encoding="utf-8", newline="") as file:
        quoting = csv.QUOTE_NONE if delimiter == "|" else csv.QUOTE_MINIMAL
        return list(csv.reader(file, delimiter=delimiter, quoting=quoting))[header:]


def _edge(name, src, dst, time_us, **rest):
    return {"edge": name, "src": int(src), "dst": int(dst), "time_us": time_us} | rest


def _vertex(name, id, time_us, **features):
    return {"vertex": name, "id": int(id), "time_us": time_us, "features": features}


def _date_us(text):
    return (datetime.fromisoformat(text) - datetime(1970, 1, 1)) // timedelta(microseconds=1)
