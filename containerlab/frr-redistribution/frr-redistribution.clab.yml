name: frr-redistribution

topology:
  defaults:
    kind: linux
    image: routerd:latest
    network-mode: none
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.default.rp_filter: 0
  nodes:
    routerd:
      binds: [routerd.toml:/etc/routerd/routerd.toml]
    upstream:
      binds: [upstream.toml:/etc/routerd/routerd.toml]
    frr:
      image: frrouting/frr:v8.4.1
      binds: [frr.conf:/etc/frr/frr.conf, daemons:/etc/frr/daemons]
    gateway:
      cmd: sleep infinity
      exec:
        - ip address add 10.1.1.2/24 dev eth1
        - ip address add 10.2.1.2/24 dev eth2
  links:
    - { endpoints: ["frr:eth1", "gateway:eth1"], mtu: 1500 }
    - { endpoints: ["frr:eth2", "upstream:eth1"], mtu: 1500 }
    - { endpoints: ["routerd:eth1", "gateway:eth2"], mtu: 1500 }
    - { endpoints: ["routerd:eth2", "upstream:eth2"], mtu: 1500 }
