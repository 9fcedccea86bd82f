"""The loads that the comments in examples/*.toml give: a path in the real data, and `Client.load` options."""

LOADS = {
    "movielens": [
        ("movielens/ratings.csv", {"edge": "Rated", "map": {"weight": "rating"}}),
        ("movielens/movies.csv", {"vertex": "Movie", "time": "0"}),
    ],
    "finbench": [
        ("ldbc-finbench/Account.csv", {"vertex": "Account", "map": {"blocked": "isBlocked"}}),
        ("ldbc-finbench/AccountTransferAccount.csv", {"edge": "Transfer", "map": {"weight": "amount"}}),
        (
            "ldbc-finbench/AddAccountTransferAccountWrite12.csv",
            {"edge": "Transfer", "map": {"weight": "amount"}, "time_unit": "ms"},
        ),
    ],
    "snb": [
        ("ldbc-snb/person_0_0.csv", {"vertex": "Person"}),
        ("ldbc-snb/comment_0_0.csv", {"vertex": "Comment"}),
        ("ldbc-snb/forum_0_0.csv", {"vertex": "Forum"}),
        ("ldbc-snb/person_knows_person_0_0.csv", {"edge": "Knows"}),
        ("ldbc-snb/person_likes_comment_0_0.csv", {"edge": "Likes"}),
        ("ldbc-snb/forum_hasMember_person_0_0.csv", {"edge": "HasMember", "map": {"time": "joinDate"}}),
    ],
    "mathoverflow": [("snap/sx-mathoverflow.txt.gz", {"edge": "Replied", "columns": "src,dst,time"})],
    "bitcoin": [("snap/soc-sign-bitcoinotc.csv.gz", {"edge": "Trusts", "columns": "src,dst,weight,time"})],
    "collegemsg": [
        ("snap/CollegeMsg.txt.gz", {"edge": "Message", "columns": "src,dst,time"}),
        ("konect/out.opsahl-ucsocial", {"edge": "KonectMessage", "columns": "src,dst,weight,time"}),
    ],
    "cora": [
        ("cora/cora.cites", {"edge": "Cites", "columns": "dst,src"}),
        ("cora/cora.content.gz", {"vertex": "Paper", "columns": "id,words:1433,-", "time": "0"}),
    ],
}
