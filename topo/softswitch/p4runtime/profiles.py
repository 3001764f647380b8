"""Reads and writes the members and groups of action profiles and action selectors."""

import copy
import heapq
from collections.abc import Iterable, Iterator

from finsy.proto import p4r
from grpc import StatusCode

from topo.softswitch.p4runtime.bytestrings import encode
from topo.softswitch.p4runtime.matches import decode_action, encode_call
from topo.softswitch.p4runtime.pipeline import ProfileInfo
from topo.softswitch.p4runtime.status import Refusal, check_existence, failed, invalid, not_found, unimplemented
from topo.softswitch.tables import Group, Member

INSERT, DELETE = p4r.Update.INSERT, p4r.Update.DELETE
MOST_CHOICES = 1 << 16  # in a group for which neither the program nor the controller sets a limit


class Profile:
    """It is programmed either with members and groups, or "one-shot", by entries that bring their own actions.

    BMv2 gives a member one handle for each unit of its largest weight, always the lowest that is free, and a hash
    picks among a group's handles in their order. Handles are kept here so that a packet meets the same member.
    """

    def __init__(self, info: ProfileInfo) -> None:
        self._info = info
        self._members: dict[int, Member] = {}
        self._groups: dict[int, Group] = {}
        self._written: dict[int, p4r.ActionProfileGroup] = {}  # each group, as it is read back
        self._handles: dict[int, list[int]] = {}  # by member
        self._free: list[int] = []  # a heap
        self._next_handle = 0
        self._one_shot_entries = 0

    # Table entries

    def target(self, action: p4r.TableAction) -> Member | Group:
        """What an entry with this action would point at."""
        if action.HasField("action_profile_action_set"):
            return self._one_shot(action.action_profile_action_set.action_profile_actions)
        self._check_not_one_shot()
        found: Member | Group | None = None
        if action.HasField("action_profile_member_id"):
            found = self._members.get(action.action_profile_member_id)
        elif action.HasField("action_profile_group_id"):
            found = self._groups.get(action.action_profile_group_id)
        if found is None:
            raise invalid(f"the entry must name a member or a group that {self._info.name} has")
        return found

    def repoint(self, old: Member | Group | None, new: Member | Group | None) -> None:
        """Notes that an entry is inserted, modified or deleted."""
        if isinstance(new, Group) and not (new.choices and self._info.has_selector):
            raise failed(f"an entry cannot use a group that is empty, or one of {self._info.name} without a selector")
        for target, change in ((old, -1), (new, 1)):
            if target:
                target.users += change
                self._one_shot_entries += change * (target.one_shot if isinstance(target, Group) else 0)

    def _one_shot(self, actions: Iterable[p4r.ActionProfileAction]) -> Group:
        if self._members or self._groups:
            raise invalid(f"{self._info.name} has members or groups, so entries cannot bring their own actions")
        weighted = [(Member(decode_action(self._info, each.action)), each.weight) for each in actions]
        if not weighted:
            raise unimplemented("as on BMv2, a set of actions cannot be empty")
        _check_weights([weight for _, weight in weighted], self._info.max_group_size)
        return Group([member for member, weight in weighted for _ in range(weight)], one_shot=True)

    def _check_not_one_shot(self) -> None:
        if self._one_shot_entries:
            raise invalid(f"entries of {self._info.name} bring their own actions, so it has no members or groups")

    # Members

    def write_member(self, kind: int, message: p4r.ActionProfileMember) -> None:
        self._check_not_one_shot()
        if not self._info.actions:
            raise failed(f"p4c removed the tables of {self._info.name}, because the program never applies them")
        number, call = message.member_id, None if kind == DELETE else decode_action(self._info, message.action)
        check_existence(kind, number in self._members, f"member {number} of {self._info.name}")
        if call is None:
            if self._members[number].users or self._largest_weight(number):
                raise failed(f"member {number} of {self._info.name} is in use")
            self._keep_handles(number, 0)
            del self._members[number], self._handles[number]
        elif kind == INSERT:
            self._members[number], self._handles[number] = Member(call), []
            self._take_handles(number, 1)
        else:
            self._members[number].call = call

    def read_members(self, wanted: int) -> Iterator[p4r.Entity]:
        self._check_not_one_shot()
        for number in self._members.keys() & {wanted} if wanted else self._members:
            message = p4r.ActionProfileMember(action_profile_id=self._info.id, member_id=number)
            encode_call(self._info, self._members[number].call, message.action)
            # BMv2 lists a member once for each of its handles.
            yield from [p4r.Entity(action_profile_member=message)] * (1 if wanted else len(self._handles[number]))

    def _largest_weight(self, number: int) -> int:
        uses = (each for group in self._written.values() for each in group.members if each.member_id == number)
        return max((each.weight for each in uses), default=0)

    def _take_handles(self, number: int, count: int) -> None:
        while len(self._handles[number]) < count:
            if not self._free:
                self._free.append(self._next_handle)
                self._next_handle += 1
            self._handles[number].append(heapq.heappop(self._free))

    def _keep_handles(self, number: int, count: int) -> None:
        while len(self._handles[number]) > count:
            heapq.heappush(self._free, self._handles[number].pop())

    # Groups

    def write_group(self, kind: int, message: p4r.ActionProfileGroup) -> None:
        self._check_not_one_shot()
        number, name, limit = message.group_id, self._info.name, self._info.max_group_size
        if kind == INSERT and (message.max_size < 0 or message.max_size > limit > 0):
            raise invalid(f"a group of {name} cannot have a max_size of {message.max_size}")
        check_existence(kind, number in self._groups, f"group {number} of {name}")
        if kind == DELETE:
            if self._groups[number].users:
                raise failed(f"group {number} of {name} is in use")
            self._set_members(number, [])
            del self._groups[number], self._written[number]
            return
        if kind == INSERT:  # as on BMv2, it stays, empty, if its members are refused
            self._groups[number] = Group([])
            self._written[number] = p4r.ActionProfileGroup(
                action_profile_id=self._info.id, group_id=number, max_size=message.max_size
            )
        max_size = self._written[number].max_size
        if message.max_size not in (0, max_size):
            raise invalid("a group's max_size cannot be changed")
        _check_weights([each.weight for each in message.members], max_size or limit)
        seen = set()
        for each in message.members:
            if each.member_id not in self._members:
                raise not_found(f"member {each.member_id} of {name} does not exist")
            if each.member_id in seen:
                raise invalid(f"member {each.member_id} is listed twice; give it a weight instead")
            seen.add(each.member_id)
        self._set_members(number, sorted(message.members, key=lambda each: each.member_id))

    def _set_members(self, number: int, members: list[p4r.ActionProfileGroup.Member]) -> None:
        by_handle: dict[int, Member] = {}
        for each in members:
            self._take_handles(each.member_id, each.weight)
            by_handle |= dict.fromkeys(self._handles[each.member_id][: each.weight], self._members[each.member_id])
        self._groups[number].choices = [by_handle[handle] for handle in sorted(by_handle)]
        written = self._written[number].members
        former = [each.member_id for each in written]
        del written[:]
        written.extend(members)
        for member in former:
            self._keep_handles(member, max(1, self._largest_weight(member)))

    def read_groups(self, wanted: int) -> Iterator[p4r.Entity]:
        self._check_not_one_shot()
        for number in self._written.keys() & {wanted} if wanted else self._written:
            yield p4r.Entity(action_profile_group=self._written[number])


def as_read_back(action: p4r.TableAction) -> bytes:
    """An entry's action, serialised with the shortest form of each parameter."""
    action = copy.deepcopy(action)
    for each in action.action_profile_action_set.action_profile_actions:
        for parameter in each.action.params:
            parameter.value = encode(int.from_bytes(parameter.value))
    return action.SerializeToString()


def _check_weights(weights: list[int], limit: int) -> None:
    if any(weight <= 0 for weight in weights):
        raise invalid("a weight must be positive")
    if sum(weights) > (limit or MOST_CHOICES):
        raise Refusal(StatusCode.RESOURCE_EXHAUSTED, f"the weights add up to more than {limit or MOST_CHOICES}")
