name: backup-link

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
    customer:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.19.9/24 dev eth1
        - ip address add 10.0.29.9/24 dev eth2
        - ip address add 192.0.2.10/24 dev lo
  links:
    - { endpoints: ["a:eth1", "b:eth1"], mtu: 1500 }
    - { endpoints: ["a:eth2", "c:eth1"], mtu: 1500 }
    - { endpoints: ["b:eth2", "c:eth2"], mtu: 1500 }
    - { endpoints: ["a:eth3", "customer:eth1"], mtu: 1500 }
    - { endpoints: ["b:eth3", "customer:eth2"], mtu: 1500 }
