"""Two hosts, and two ways between them: through s2, or more slowly through s3."""

from mininet.topo import Topo


class Diamond(Topo):
    def build(self):
        s1, s2, s3, s4 = (self.addSwitch(f"s{number}") for number in range(1, 5))
        self.addLink(self.addHost("h1"), s1)
        self.addLink(self.addHost("h2"), s4)
        self.addLink(s1, s2, delay="1ms")
        self.addLink(s2, s4, delay="1ms")
        self.addLink(s1, s3, delay="21ms")
        self.addLink(s3, s4, delay="1ms")


topos = {"diamond": Diamond}
