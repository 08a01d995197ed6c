name: per-packet-update

topology:
  defaults:
    kind: linux
    image: routerd:latest
    network-mode: none
  nodes:
    s:
      binds: [s.toml:/etc/routerd/routerd.toml]
      exec: [ip address add 10.9.0.1/24 dev mgmt]
    f1:
      binds: [filter.toml:/etc/routerd/routerd.toml]
      exec: [ip address add 10.9.0.2/24 dev mgmt]
    f2:
      binds: [filter.toml:/etc/routerd/routerd.toml]
      exec: [ip address add 10.9.0.3/24 dev mgmt]
    f3:
      binds: [filter.toml:/etc/routerd/routerd.toml]
      exec: [ip address add 10.9.0.4/24 dev mgmt]
    guest1:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.0.0.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    guest2:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.0.0.2/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    staff3:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.0.0.3/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    staff4:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.0.0.4/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    staff5:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.0.0.5/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    staff6:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.0.0.6/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    internet:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip link set eth2 address 02:00:00:00:00:01
        - ip link set eth3 address 02:00:00:00:00:01
        - ip address add 198.51.100.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
        - sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.eth2.rp_filter=0 net.ipv4.conf.eth3.rp_filter=0
    controller:
      cmd: sleep infinity
      binds: [update:/etc/update]
      exec:
        - ip link add lan up type bridge
        - ip address add 10.9.0.100/24 dev lan
        - ip link set to-s master lan
        - ip link set to-f1 master lan
        - ip link set to-f2 master lan
        - ip link set to-f3 master lan
  links:
    - { endpoints: ["guest1:eth1", "s:eth1"], mtu: 1500 }
    - { endpoints: ["guest2:eth1", "s:eth2"], mtu: 1500 }
    - { endpoints: ["staff3:eth1", "s:eth3"], mtu: 1500 }
    - { endpoints: ["staff4:eth1", "s:eth4"], mtu: 1500 }
    - { endpoints: ["staff5:eth1", "s:eth5"], mtu: 1500 }
    - { endpoints: ["staff6:eth1", "s:eth6"], mtu: 1500 }
    - { endpoints: ["s:eth7", "f1:eth1"], mtu: 1500 }
    - { endpoints: ["s:eth8", "f2:eth1"], mtu: 1500 }
    - { endpoints: ["s:eth9", "f3:eth1"], mtu: 1500 }
    - { endpoints: ["f1:eth2", "internet:eth1"], mtu: 1500 }
    - { endpoints: ["f2:eth2", "internet:eth2"], mtu: 1500 }
    - { endpoints: ["f3:eth2", "internet:eth3"], mtu: 1500 }
    - { endpoints: ["s:mgmt", "controller:to-s"], mtu: 1500 }
    - { endpoints: ["f1:mgmt", "controller:to-f1"], mtu: 1500 }
    - { endpoints: ["f2:mgmt", "controller:to-f2"], mtu: 1500 }
    - { endpoints: ["f3:mgmt", "controller:to-f3"], mtu: 1500 }
