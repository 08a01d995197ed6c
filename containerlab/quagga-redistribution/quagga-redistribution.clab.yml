name: quagga-redistribution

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
    quagga:
      binds: [quagga.toml:/etc/routerd/routerd.toml]
    normal:
      binds: [normal.toml:/etc/routerd/routerd.toml]
    rip-peer:
      binds: [rip-peer.toml:/etc/routerd/routerd.toml]
    ospf-peer:
      binds: [ospf-peer.toml:/etc/routerd/routerd.toml]
    bgp-peer:
      binds: [bgp-peer.toml:/etc/routerd/routerd.toml]
    gateway:
      cmd: sleep infinity
      exec:
        - ip address add 10.1.1.2/24 dev eth1
        - ip address add 10.2.1.2/24 dev eth2
  links:
    - { endpoints: ["quagga:eth1", "gateway:eth1"], mtu: 1500 }
    - { endpoints: ["quagga:eth2", "rip-peer:eth1"], mtu: 1500 }
    - { endpoints: ["quagga:eth3", "ospf-peer:eth1"], mtu: 1500 }
    - { endpoints: ["quagga:eth4", "bgp-peer:eth1"], mtu: 1500 }
    - { endpoints: ["normal:eth1", "gateway:eth2"], mtu: 1500 }
    - { endpoints: ["normal:eth2", "rip-peer:eth2"], mtu: 1500 }
    - { endpoints: ["normal:eth3", "ospf-peer:eth2"], mtu: 1500 }
    - { endpoints: ["normal:eth4", "bgp-peer:eth2"], mtu: 1500 }
