name: per-flow-update

topology:
  defaults:
    kind: linux
    image: routerd:latest
    network-mode: none
  nodes:
    s:
      binds: [s.toml:/etc/routerd/routerd.toml]
      exec: [ip address add 10.9.0.1/24 dev mgmt]
    client:
      cmd: sleep infinity
      binds: [traffic.py:/etc/traffic.py]
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.0.0.2/32 dev eth1
        - ip address add 10.0.0.3/32 dev eth1
        - ip address add 10.0.0.6/32 dev eth1
        - ip address add 10.0.0.7/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    a:
      cmd: python3 /etc/traffic.py serve a
      binds: [traffic.py:/etc/traffic.py]
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 198.51.100.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    b:
      cmd: python3 /etc/traffic.py serve b
      binds: [traffic.py:/etc/traffic.py]
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 198.51.100.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    c:
      cmd: python3 /etc/traffic.py serve c
      binds: [traffic.py:/etc/traffic.py]
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 198.51.100.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    d:
      cmd: python3 /etc/traffic.py serve d
      binds: [traffic.py:/etc/traffic.py]
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 198.51.100.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    controller:
      cmd: sleep infinity
      binds: [update:/etc/update]
      exec:
        - ip link add lan up type bridge
        - ip address add 10.9.0.100/24 dev lan
        - ip link set to-s master lan
  links:
    - { endpoints: ["client:eth1", "s:eth1"], mtu: 1500 }
    - { endpoints: ["a:eth1", "s:eth2"], mtu: 1500 }
    - { endpoints: ["b:eth1", "s:eth3"], mtu: 1500 }
    - { endpoints: ["c:eth1", "s:eth4"], mtu: 1500 }
    - { endpoints: ["d:eth1", "s:eth5"], mtu: 1500 }
    - { endpoints: ["s:mgmt", "controller:to-s"], mtu: 1500 }
