"""One small network, Köln - Bonn - Zürich and back, in every format."""

import json

LINKS_CSV = """a,b,mbps,delay_ms
Köln,Bonn,10000,0.5
Bonn,Zürich,2500,2.25
Zürich,Köln,100,3
"""

LINKS = [
    {"a": "Köln", "b": "Bonn", "mbps": 10000, "delay_ms": 0.5},
    {"a": "Bonn", "b": "Zürich", "mbps": 2500, "delay_ms": 2.25},
    {"a": "Zürich", "b": "Köln", "mbps": 100, "delay_ms": 3},
]
LINKS_JSON = json.dumps({"format": 1, "links": LINKS}, ensure_ascii=False, indent=1)

GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
 <key id="d0" for="node" attr.name="label"/>
 <key id="d1" for="edge" attr.name="LinkSpeedRaw"><default>100000000.0</default></key>
 <key id="d2" for="edge" attr.name="delay"/>
 <graph edgedefault="undirected">
  <node id="0"><data key="d0">Köln</data></node>
  <node id="1"><data key="d0">Bonn</data></node>
  <node id="2"><data key="d0">Zürich</data></node>
  <edge source="0" target="1"><data key="d1">1e10</data><data key="d2">500us</data></edge>
  <edge source="1" target="2"><data key="d1">2500000000</data><data key="d2">2.25</data></edge>
  <edge source="2" target="0"><data key="d2">3ms</data></edge>
 </graph>
</graphml>
"""

GML = """Creator "a test"
graph [
  node [ id 0 label "K&#246;ln" graphics [ x 1 y 2 ] ]
  node [ id 1 label "Bonn" ]
  node [ id 2 label "Zürich" ]
  edge [ source 0 target 1 LinkSpeedRaw 10000000000.0 delay 0.5 ]
  edge [ source 1 target 2 LinkSpeedRaw 2500000000.0 delay 2.25 ]
  edge [ source 2 target 0 LinkSpeedRaw 100000000.0 delay 3 ]
]
"""

DOT = """// a test
graph net {
  edge [bandwidth="100M"]
  k [label="Köln"]
  k -- Bonn [bandwidth="10G", latency_us=500]
  subgraph south { Bonn -- Zürich [bandwidth="2.5 Gbit/s", label="2.25 ms"] }
  Zürich -- k [delay=3, color=red]
}
"""

NODE_LINK = """{"directed": false, "multigraph": false, "graph": {"capacity_unit": "Gbps"},
 "nodes": [{"id": 0, "name": "Köln"}, {"id": 1, "name": "Bonn"}, {"id": 2, "name": "Zürich"}],
 "edges": [{"source": 0, "target": 1, "capacity": 10, "delay": 0.5},
           {"source": 1, "target": 2, "capacity": 2.5, "delay": 2.25},
           {"source": 2, "target": 0, "capacity": 0.1, "delay": 3}]}
"""

MINIEDIT = """{"application": {"ipBase": "192.168.0.0/24"}, "controllers": [], "version": "2",
 "hosts": [{"number": "4", "opts": {"hostname": "web", "defaultRoute": "192.168.0.1", "startCommand": "true"}}],
 "switches": [{"number": "2", "opts": {"hostname": "s2"}}, {"number": "1", "opts": {"hostname": "s1"}}],
 "links": [{"src": "s1", "dest": "s2", "opts": {"bw": 20, "delay": "3ms", "loss": 1}},
           {"src": "s1", "dest": "web", "opts": {"delay": "500"}}]}
"""

OLD_TUTORIALS = """{"hosts": ["h1", "h22"], "switches": {"s1": {}, "s2": {}, "s3": {}},
 "links": [["s3", "s1"], ["s2", "s1", "1ms", 5], ["s1", "h22"], ["h1", "s1"]]}
"""

TOPO_TXT = """switches 2
hosts 1
s1 s2
h1 s2
"""

REPETITA = """NODES 3
label x y
Köln 0.0 0.0
Bonn 0.0 0.0
Zürich 0.0 0.0

EDGES 6
label src dest weight bw delay
e0 0 1 10 10000000 500
e1 1 0 10 10000000 500
e2 1 2 10 2500000 2250
e3 2 1 10 2500000 2250
e4 2 0 10 100000 3000
e5 0 2 10 100000 3000
"""

ROCKETFUEL = """Köln Bonn 1
Bonn Köln 1
Bonn Zürich,+CH 2
Zürich,+CH Bonn 2
"""

SNDLIB_NATIVE = """?SNDlib native format; type: network; version: 1.0
# network test
META (
  unit = MBITPERSEC
)
NODES (
  Köln ( 7.00 51.00 )
  Bonn ( 7.00 50.00 )
  Zürich ( 7.00 47.00 )
)
LINKS (
  L1 ( Köln Bonn ) 10000.00 0.00 0.00 0.00 ( 40000.00 133.00 )
  L2 ( Bonn Zürich ) 0.00 0.00 0.00 0.00 ( 155.00 9000.00 2500.00 20000.00 )
)
DEMANDS (
  D1 ( Köln Bonn ) 1 1.50 UNLIMITED
  D2 ( Bonn Zürich ) 1 1200.00 UNLIMITED
  D3 ( Zürich Köln ) 1 30.00 2
)
ADMISSIBLE_PATHS (
  D1 (
    P0 ( L1 )
  )
)
"""

SNDLIB_XML = """<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>MBITPERSEC</unit></meta>
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Köln"><coordinates><x>7</x><y>51</y></coordinates></node>
   <node id="Bonn"><coordinates><x>7</x><y>50</y></coordinates></node>
   <node id="Zürich"><coordinates><x>7</x><y>47</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1"><source>Köln</source><target>Bonn</target>
    <preInstalledModule><capacity>10000.0</capacity></preInstalledModule></link>
   <link id="L2"><source>Bonn</source><target>Zürich</target><additionalModules>
    <addModule><capacity>155</capacity></addModule><addModule><capacity>2500</capacity></addModule>
   </additionalModules></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Köln</source><target>Bonn</target><demandValue> 1.5 </demandValue></demand>
  <demand id="D2"><source>Bonn</source><target>Zürich</target><demandValue>1200</demandValue></demand>
  <demand id="D3"><source>Zürich</source><target>Köln</target><demandValue>30</demandValue></demand>
 </demands>
</network>
"""

TUTORIALS = """{
 "hosts": {
  "h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:AA",
         "commands": ["route add default gw 10.0.1.10 dev eth0", "arp -i eth0 -s 10.0.1.10 08:00:00:00:01:00"]},
  "h2": {"ip": "10.0.2.2/31", "mac": "08:00:00:00:02:22", "commands": ["ip route add default via 10.0.2.3"]}
 },
 "switches": {"s10": {"cpu_port": 255}, "s2": {"runtime_json": "s2.json"}},
 "links": [["h1", "s2-p7"], ["s10-p1", "h2", 1, 20], ["s2-p3", "s10-p4", "5ms", 0.5]]
}
"""

P4APP = """{
 "p4_src": "main.p4",
 "topology": {
  "assignment_strategy": "l2",
  "default": {"bw": 10},
  "links": [["s1", "s2", {"delay": "2ms", "bw": 50, "port2": 9}], ["h3", "s2"], ["web", "s2"], ["h1", "s1"]],
  "hosts": {"h1": {}, "h3": {}, "web": {}},
  "switches": {"s1": {}, "s2": {}}
 }
}
"""

INVENTORY = """{
 "format": 1,
 "switches": {
  "Köln": {"address": "127.0.0.1:50051", "device_id": 7, "ports": [1, 2], "domain": "d1", "lat": 51.0, "lon": 7.0},
  "Bonn": "127.0.0.1:50052"
 },
 "links": [{"a": "Köln", "b": "Bonn", "mbps": 10, "a_port": 2, "b_port": 40}],
 "hosts": {"h1": {"ip": "10.0.0.1", "switch": "Köln", "port": 1}, "h2": "10.0.0.2"}
}
"""

TRAFFIC_ROWS = """src,dst,mbps
Köln,Bonn,1.5
Bonn,Zürich,1200
Zürich,Köln,30
"""

TRAFFIC_MATRIX = """from/to,Köln,Bonn,Zürich
Köln,0,1.5,0
Bonn,0,0,1200
Zürich,30,0,0
"""

REPETITA_DEMANDS = """DEMANDS 3
label src dest bw
d0 0 1 1500
d1 1 2 1200000
d2 2 0 30000
"""

TOPOLOGIES = {
    "links.csv": LINKS_CSV,
    "links.json": LINKS_JSON,
    "zoo.graphml": GRAPHML,
    "zoo.gml": GML,
    "net.dot": DOT,
    "node-link.json": NODE_LINK,
    "miniedit.mn": MINIEDIT,
    "old-topology.json": OLD_TUTORIALS,
    "topo.txt": TOPO_TXT,
    "repetita.graph": REPETITA,
    "latencies.intra": ROCKETFUEL,
    "sndlib.txt": SNDLIB_NATIVE,
    "sndlib.xml": SNDLIB_XML,
    "topology.json": TUTORIALS,
    "p4app.json": P4APP,
    "inventory.json": INVENTORY,
}
TRAFFIC = {
    "rows.csv": TRAFFIC_ROWS,
    "matrix.csv": TRAFFIC_MATRIX,
    "repetita.demands": REPETITA_DEMANDS,
    "sndlib.txt": SNDLIB_NATIVE,
    "sndlib.xml": SNDLIB_XML,
}
