name: loop-free-update

topology:
  defaults:
    kind: linux
    image: routerd:latest
    network-mode: none
  nodes:
    u:
      binds: [switch.toml:/etc/routerd/routerd.toml]
      exec: [ip address add 10.9.0.1/24 dev mgmt]
    v:
      binds: [switch.toml:/etc/routerd/routerd.toml]
      exec: [ip address add 10.9.0.2/24 dev mgmt]
    w:
      binds: [switch.toml:/etc/routerd/routerd.toml]
      exec: [ip address add 10.9.0.3/24 dev mgmt]
    d:
      binds: [switch.toml:/etc/routerd/routerd.toml]
      exec: [ip address add 10.9.0.4/24 dev mgmt]
    hu:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.1.0.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    hv:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.1.1.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    hw:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.1.2.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    hd:
      cmd: sleep infinity
      exec:
        - ip link set eth1 address 02:00:00:00:00:01
        - ip address add 10.2.0.1/32 dev eth1
        - ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:01 dev eth1
        - ip route replace default via 192.0.2.1 dev eth1 onlink
    controller:
      cmd: sleep infinity
      binds: [update:/etc/update]
      exec:
        - ip link add lan up type bridge
        - ip address add 10.9.0.100/24 dev lan
        - ip link set to-u master lan
        - ip link set to-v master lan
        - ip link set to-w master lan
        - ip link set to-d master lan
  links:
    - { endpoints: ["u:eth1", "v:eth1"], mtu: 1500 }
    - { endpoints: ["u:eth2", "w:eth1"], mtu: 1500 }
    - { endpoints: ["u:eth3", "d:eth1"], mtu: 1500 }
    - { endpoints: ["v:eth2", "w:eth2"], mtu: 1500 }
    - { endpoints: ["v:eth3", "d:eth2"], mtu: 1500 }
    - { endpoints: ["w:eth3", "d:eth3"], mtu: 1500 }
    - { endpoints: ["hu:eth1", "u:eth4"], mtu: 1500 }
    - { endpoints: ["hv:eth1", "v:eth4"], mtu: 1500 }
    - { endpoints: ["hw:eth1", "w:eth4"], mtu: 1500 }
    - { endpoints: ["hd:eth1", "d:eth4"], mtu: 1500 }
    - { endpoints: ["u:mgmt", "controller:to-u"], mtu: 1500 }
    - { endpoints: ["v:mgmt", "controller:to-v"], mtu: 1500 }
    - { endpoints: ["w:mgmt", "controller:to-w"], mtu: 1500 }
    - { endpoints: ["d:mgmt", "controller:to-d"], mtu: 1500 }
