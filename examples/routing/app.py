"""A policy: the guest may not reach the server, and nobody passes the untrusted switch while there is another way."""

import networkx

import hitless

GUEST, SERVER, UNTRUSTED = "h5", "h1", "s2"


class Policy(hitless.App):
    def choose_path(self, src, dst, path):
        if (src, dst) == (GUEST, SERVER):
            return False
        return self.trusted(path)

    def on_link(self, link):
        """While a link is down, flows take any way that is left. Once it is back, the policy holds again."""
        if link["state"] == "up":
            for flow in self.flows():
                if (path := self.trusted(flow["path"])) != flow["path"]:
                    self.move(flow["src"], flow["dst"], path, match=flow["match"])

    def trusted(self, path):
        """This path if it will do, or else the shortest that avoids the switch, if there is one."""
        if UNTRUSTED not in path[1:-1]:
            return path
        links = [link for link in self.links() if link["state"] == "up" and UNTRUSTED not in (link["a"], link["b"])]
        graph = networkx.Graph((link["a"], link["b"]) for link in links)
        try:
            return networkx.shortest_path(graph, path[0], path[-1])
        except networkx.NetworkXException:
            return path
