"""A small shop whose truth is known, written as a long log or a wide one."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

LONG = {
    "action": "item", "reward": "sale", "decision": "visit", "chosen": "shown",
    "propensity": "chance", "backend": "serial",
}  # fmt: skip
FEATURES = ["age", "mood", "price", "style"]


def mean_sale(age, mood, price, style):
    return age * price + 0.7 * mood * style - 0.2 * price


def softmax(scores, offered):
    odds = np.exp(scores) * offered
    return odds / odds.sum(axis=1, keepdims=True)


@dataclass
class Shop:
    """Arrays are (visits, items). Each visit is offered between 2 and about `most` items."""

    visits: int = 1500
    items: int = 40
    most: int = 8
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.price, self.style = rng.normal(size=(2, self.items)).round(3)
        self.age, self.mood = rng.normal(size=(2, self.visits, 1)).round(3)
        ranks = rng.random((self.visits, self.items)).argsort(axis=1)
        self.offered = ranks < rng.integers(2, self.most + 1, (self.visits, 1))
        self.means = mean_sale(self.age, self.mood, self.price, self.style)
        self.logging = softmax(0.7 * self.age * self.price + 0.5 * self.style, self.offered)
        self.target = softmax(1.5 * self.mood * self.style, self.offered)
        self.taken = (self.logging.cumsum(axis=1) > rng.random((self.visits, 1))).argmax(axis=1)
        self.sale = self.means[np.arange(self.visits), self.taken] + rng.normal(0, 0.5, self.visits)
        self.names = np.array([f"i{number:03}" for number in range(self.items)])

    def value(self, chances):
        return (chances * self.means).sum(axis=1).mean()

    def table(self):
        return pd.DataFrame({"item": self.names, "price": self.price, "style": self.style})

    def long(self):
        visit, item = np.nonzero(self.offered)
        shown = self.taken[visit] == item
        return pd.DataFrame({
            "visit": visit, "item": self.names[item], "shown": shown.astype(int),
            "age": self.age[visit, 0], "mood": self.mood[visit, 0],
            "price": self.price[item], "style": self.style[item],
            "sale": np.where(shown, self.sale[visit], np.nan),
            "chance": self.logging[visit, item], "new": self.target[visit, item],
        })  # fmt: skip

    def wide(self):
        columns = {
            "item": self.names[self.taken], "age": self.age[:, 0], "mood": self.mood[:, 0],
            "sale": self.sale, "chance": self.logging[np.arange(self.visits), self.taken],
        }  # fmt: skip
        columns |= {f"has_{n}": self.offered[:, at] for at, n in enumerate(self.names)}
        columns |= {f"new_{n}": self.target[:, at] for at, n in enumerate(self.names)}
        return pd.DataFrame(columns)

    def write_events(self, path):
        """As dsjson, in which an event lists its items in an order of its own."""
        rng, lines, self.lists = np.random.default_rng(self.seed), [], []
        for visit, taken in enumerate(self.taken):
            items = rng.permutation(np.flatnonzero(self.offered[visit])).tolist()
            place, chances = items.index(taken), self.logging[visit, items].tolist()
            order = sorted(range(len(items)), key=lambda at, first=place: at != first)
            multi = [{"item": {"price": self.price[i], "style": self.style[i]}} for i in items]
            user = {"age": self.age[visit, 0], "mood": self.mood[visit, 0]}
            event = {
                "_label_cost": -self.sale[visit], "_label_probability": chances[place],
                "_label_Action": place + 1, "_labelIndex": place, "a": [at + 1 for at in order],
                "c": {"user": user, "_multi": multi}, "p": [chances[at] for at in order],
            }  # fmt: skip
            lines.append(json.dumps(event) + "\n")
            self.lists.append(items)
        path.write_text("".join(lines))
        return path

    def progress(self, items):
        """How far these choices get from a random item on offer to the best."""
        places = [int(name[1:]) for name in items] if isinstance(items[0], str) else items
        assert self.offered[np.arange(self.visits), places].all()
        least = self.value(self.offered / self.offered.sum(axis=1, keepdims=True))
        most = np.where(self.offered, self.means, -np.inf).max(axis=1).mean()
        return (self.means[np.arange(self.visits), places].mean() - least) / (most - least)
