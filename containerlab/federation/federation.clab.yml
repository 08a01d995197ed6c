name: federation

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
      binds: [a.toml:/etc/routerd/routerd.toml, policies/a.sfp:/etc/routerd/policy.sfp, certify.sh:/etc/certify.sh]
    b:
      binds: [b.toml:/etc/routerd/routerd.toml, policies/b.sfp:/etc/routerd/policy.sfp, certify.sh:/etc/certify.sh]
    c:
      binds: [c.toml:/etc/routerd/routerd.toml, policies/c.sfp:/etc/routerd/policy.sfp, certify.sh:/etc/certify.sh]
    client:
      cmd: sleep infinity
      exec:
        - ip address add 10.1.0.10/24 dev eth1
        - ip route replace default via 10.1.0.1
    server:
      cmd: python3 -m http.server 80 --directory /run
      exec:
        - ip address add 192.0.2.10/24 dev eth1
        - ip address add 198.51.100.10/24 dev eth1
        - ip route replace default via 192.0.2.1
  links:
    - type: veth
      endpoints:
        - { node: a, interface: eth1, mac: "02:00:00:00:0a:01" }
        - { node: client, interface: eth1, mac: "02:00:00:00:00:01" }
      mtu: 1500
    - type: veth
      endpoints:
        - { node: c, interface: eth1, mac: "02:00:00:00:0c:01" }
        - { node: server, interface: eth1, mac: "02:00:00:00:00:02" }
      mtu: 1500
    - type: veth
      endpoints:
        - { node: a, interface: eth2, mac: "02:00:00:00:0a:02" }
        - { node: b, interface: eth1, mac: "02:00:00:00:0b:01" }
      mtu: 1500
    - type: veth
      endpoints:
        - { node: b, interface: eth2, mac: "02:00:00:00:0b:02" }
        - { node: c, interface: eth2, mac: "02:00:00:00:0c:02" }
      mtu: 1500
    - type: veth
      endpoints:
        - { node: a, interface: eth3, mac: "02:00:00:00:0a:03" }
        - { node: c, interface: eth3, mac: "02:00:00:00:0c:03" }
      mtu: 1500
