name: ibgp-loop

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
    a:
      binds: [a.toml:/etc/routerd/routerd.toml]
    b:
      binds: [b.toml:/etc/routerd/routerd.toml]
    c:
      binds: [c.toml:/etc/routerd/routerd.toml]
    d:
      binds: [d.toml:/etc/routerd/routerd.toml]
    upstream:
      binds: [upstream.toml:/etc/routerd/routerd.toml]
    client:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.30.10/24 dev eth1
        - ip route replace default via 10.0.30.1
    server:
      cmd: sleep infinity
      exec:
        - ip address add 192.0.2.10/24 dev eth1
        - ip route replace default via 192.0.2.1
  links:
    - { endpoints: ["a:eth1", "d:eth1"], mtu: 1500 }
    - { endpoints: ["d:eth2", "c:eth1"], mtu: 1500 }
    - { endpoints: ["c:eth2", "b:eth1"], mtu: 1500 }
    - { endpoints: ["a:eth2", "upstream:eth1"], mtu: 1500 }
    - { endpoints: ["b:eth2", "upstream:eth2"], mtu: 1500 }
    - { endpoints: ["c:eth3", "client:eth1"], mtu: 1500 }
    - { endpoints: ["upstream:eth3", "server:eth1"], mtu: 1500 }
