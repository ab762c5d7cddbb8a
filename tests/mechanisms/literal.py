"""Each rule written as it is stated, with no thought for speed. The fast ones must equal these.

`value` is a function of a set of tasks. Every `max` keeps the first of equals: the earliest user.
"""

import math
from itertools import combinations


class Literal:
    def __init__(self, value, task_count, bids):
        self.value_of_tasks = value
        self.task_count = task_count
        self.bids = bids
        self.users = range(len(bids))

    def value(self, users):
        return self.value_of_tasks(frozenset(t for user in users for t in self.bids[user].tasks))

    def worth(self, user, others):
        return self.value({*others, user}) - self.value(set(others) - {user})

    def gain(self, user, others):
        return self.worth(user, others) - self.bids[user].amount

    def best(self, candidates, others):
        user = max(candidates, key=lambda user: self.gain(user, others), default=None)
        return user if user is not None and self.gain(user, others) > 0 else None

    def screen(self, without=None):
        picked = []
        while True:
            user = self.best([u for u in self.users if u not in picked and u != without], picked)
            if user is None:
                return picked
            picked.append(user)

    def entry_price(self, user):
        picked = self.screen(without=user)
        candidates = [
            self.worth(user, picked[:turn]) - self.gain(pick, picked[:turn])
            for turn, pick in enumerate(picked)
        ]
        return max([*candidates, self.worth(user, picked)])

    def m_sensing(self):
        return {user: self.entry_price(user) for user in self.screen()}

    def rival(self, user, members):
        """The rival, and the bid above which it would be the better buy."""
        others = members - {user}
        rival = self.best([u for u in self.users if u not in members], others)
        if rival is None:
            return None, math.inf
        return rival, self.worth(user, others) - self.gain(rival, others)

    def smart(self):
        screened = self.screen()
        members, paid = set(screened), {}
        for user in screened:
            worth, bid = self.worth(user, members), self.bids[user].amount
            rival, threshold = self.rival(user, members)
            if worth > bid and threshold >= bid:
                paid[user] = min(threshold, worth, self.entry_price(user))
                continue
            members.remove(user)
            if rival is not None:
                members.add(rival)
                paid[rival] = min(self.rival(rival, members)[1], self.worth(rival, members))
        for user in sorted(members):
            if self.worth(user, members) - paid[user] <= 0:
                members.remove(user)
        return {user: paid[user] for user in members}

    def online_smart(self, observe, budget=None, as_printed=False):
        counted = [user for user in self.users if self.gain(user, ()) > 0]
        observed = counted[:observe]
        among = Literal(self.value_of_tasks, self.task_count, [self.bids[u] for u in observed])
        reference, paid = {observed[place] for place in among.smart()}, {}
        for user in counted[observe:]:
            if len(paid) == self.task_count:
                break
            bid = self.bids[user].amount
            left = math.inf if budget is None else budget - sum(paid.values())
            add = self.worth(user, reference) if len(reference) < self.task_count else -math.inf
            swaps = {
                other: self.value(reference - {other} | {user})
                - self.value(reference)
                + self.bids[other].amount
                for other in sorted(reference - set(paid))
            }
            swap = max(swaps.values(), default=-math.inf)
            if bid <= left and add > bid:
                reference.add(user)
                paid[user] = min(left, add if as_printed else max(add, swap))
            elif bid <= left and swap > bid:
                reference = reference - {max(swaps, key=swaps.get)} | {user}
                paid[user] = min(left, max(add, swap))
            for other in sorted(reference - set(paid)):
                if self.gain(other, reference) <= 0:
                    reference.remove(other)
        return paid

    def half_marginal(self, budget=None):
        paid = {}
        for user in self.users:
            worth = self.worth(user, paid)
            left = math.inf if budget is None else budget - sum(paid.values())
            if worth > 0 and self.bids[user].amount <= min(worth // 2, left):
                paid[user] = min(worth // 2, left)
        return paid

    def cost(self, users):
        return sum(self.bids[user].amount for user in users)

    def optimum(self, without=None, budget=math.inf):
        """The best utility at cost, and of the sets that reach it, the one that ends soonest."""
        users = [user for user in self.users if user != without]
        sets = [s for size in range(len(users) + 1) for s in combinations(users, size)]
        sets = sorted((s for s in sets if self.cost(s) <= budget), key=lambda s: s[::-1])
        best = max(sets, key=lambda s: self.value(s) - self.cost(s))
        return self.value(best) - self.cost(best), best

    def vcg(self):
        utility, winners = self.optimum()
        return {
            user: self.bids[user].amount + utility - self.optimum(without=user)[0]
            for user in winners
        }
