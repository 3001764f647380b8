"""The entries that the switches should have. Features declare theirs here, and never send them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

from controller.p4rt.switch import Action, Key


@dataclass(frozen=True, slots=True)
class Either:
    """An entry that a switch may or may not have. One that has it `kept` goes on so, and any other gets the `usual`."""

    usual: Action | None
    kept: Action | None


Want = Action | Either | None  # None asks that there be no such entry
Entries = dict[tuple[str, Key], Want]  # by switch and key, in the order in which they are best written
Keys = dict[str, list[Key]]  # by switch


class WantedAt:
    """One switch's. Several owners may ask for one key, as flows do for their host's; then the latest counts."""

    def __init__(self) -> None:
        self.entries: dict[Key, Want] = {}
        self.on_change: Callable[[Key], None] = lambda key: None
        self._earlier: dict[Key, Counter[Want]] = {}

    def add(self, key: Key, want: Want) -> None:
        if key in self.entries:
            self._earlier.setdefault(key, Counter())[self.entries[key]] += 1
        self.entries[key] = want
        self.on_change(key)

    def remove(self, key: Key, want: Want) -> None:
        if earlier := self._earlier.get(key):
            if want not in earlier:
                want = self.entries[key] = next(reversed(earlier))
            earlier[want] -= 1
            if not earlier[want]:
                del earlier[want]
            if not earlier:
                del self._earlier[key]
        else:
            del self.entries[key]
        self.on_change(key)


class Wanted:
    def __init__(self) -> None:
        self.at: dict[str, WantedAt] = defaultdict(WantedAt)
        self._owned: dict[Hashable, Entries] = {}

    def declare(self, owner: Hashable, entries: Entries) -> Keys:
        """These replace all that the owner has declared before. Gives the keys that differ."""
        old, gone = self._owned.pop(owner, {}), []
        for place in reversed(old):  # an entry goes before those that it leads to
            if place not in entries:
                self.at[place[0]].remove(place[1], old[place])
                gone.append(place)
        if entries:
            self._owned[owner] = entries
        return by_switch([*gone, *self._replace(old, entries)])

    def amend(self, owner: Hashable, entries: Entries) -> Keys:
        """Likewise, but the owner's other entries stay."""
        owned = self._owned.setdefault(owner, {})
        changed = by_switch(self._replace(owned, entries))
        owned |= entries
        return changed

    def _replace(self, old: Entries, new: Entries) -> list[tuple[str, Key]]:
        changed = []
        for place, want in new.items():
            if place in old:
                if old[place] == want:
                    continue
                self.at[place[0]].remove(place[1], old[place])
            self.at[place[0]].add(place[1], want)
            changed.append(place)
        return changed

    def of(self, owner: Hashable) -> Entries:
        return self._owned.get(owner, {})


def by_switch(places: Iterable[tuple[str, Key]]) -> Keys:
    keys: Keys = defaultdict(list)
    for switch, key in places:
        keys[switch].append(key)
    return keys
