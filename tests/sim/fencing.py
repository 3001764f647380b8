"""The part of the judge that sees that a controller whose lease has run out changes nothing."""

from tests.sim.loop import now

TAKEOVER_SECONDS = 0.1  # from a successor's first call to a switch until that knows of it, besides the trips


class Fencing:
    """Watches what etcd and the switches accept, and passes its complaints to `complain`."""

    def __init__(self, lab, complain):
        self._lab, self._complain = lab, complain
        self._names = {device.address: name for name, device in lab.inventory.switches.items()}
        lab.store.on_change = self._on_change
        lab.control.on_write = self._on_write

    def _on_change(self, client, keys):
        if client.deposed:
            self._complain(f"deposed: {client.name} changed {sorted(keys)} in etcd after its lease had run out")

    def _on_write(self, channel):
        """Until a successor has called the switch, that cannot know better."""
        if channel.owner.deposed and any(self._has_called(each, channel) for each in self._lab.machines.values()):
            switch = self._names[channel.address]
            self._complain(f"deposed: {switch} took a write from {channel.owner.name}, whose successor had called it")

    def _has_called(self, machine, old):
        calls = [each for each in machine.channels if each.address == old.address and not each.owner.deposed]
        recent = [each for each in calls if each.opened > old.owner.deposed]
        due = any(now() > each.opened + TAKEOVER_SECONDS + 4 * each.latency for each in recent)
        return due and not machine.process.frozen
