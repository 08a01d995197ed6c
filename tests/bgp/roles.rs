//! Both families pass both ways, and no change of policy resets a session.

use anyhow::Result;

use crate::{
    Make, OPEN, OTHER_AS, OUR_AS, await_output, await_prefixes, prefixes, reload, routerd, start,
};

/// What the other make is to `r`.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// It calls, with TCP MD5.
    External,
    /// It is called, over IPv6.
    ExternalOverIpv6,
    Client,
    /// `far` is its other client.
    Reflector,
}

struct Plan {
    role: Role,
}

impl Plan {
    fn address(&self, n: u8) -> String {
        if self.role == Role::ExternalOverIpv6 {
            format!("fd00::{n}")
        } else {
            format!("10.0.0.{n}")
        }
    }

    fn is_external(&self) -> bool {
        matches!(self.role, Role::External | Role::ExternalOverIpv6)
    }

    fn their_as(&self) -> u32 {
        if self.is_external() { OTHER_AS } else { OUR_AS }
    }

    fn ours(&self, policy: &str) -> String {
        let more = match self.role {
            Role::External => {
                ", passive = true, authentication = { algorithm = 'md5', key = 'secret' }"
            }
            Role::Client => ", route-reflector-client = true",
            Role::ExternalOverIpv6 | Role::Reflector => "",
        };
        let (peer, number, settings) =
            (self.address(2), self.their_as(), OPEN.replace("'all'", "'p'"));
        let far = match self.role {
            Role::Reflector => String::new(),
            _ => format!("neighbor.'10.0.0.3' = {{ as = {OUR_AS}, {OPEN} }}"),
        };
        routerd(
            1,
            OUR_AS,
            &format!(
                "neighbor.'{peer}' = {{ as = {number}, {settings}{more} }}\n{far}\n[[policy.p]]\n{policy}"
            ),
        )
    }

    fn far(&self) -> String {
        let hub = if self.role == Role::Reflector { 2 } else { 1 };
        routerd(3, OUR_AS, &format!("neighbor.'10.0.0.{hub}' = {{ as = {OUR_AS}, {OPEN} }}"))
    }

    fn neighbors(&self) -> Vec<String> {
        [1, 3][..1 + usize::from(self.role == Role::Reflector)]
            .iter()
            .map(|&n| self.address(n))
            .collect()
    }

    fn frr(&self) -> String {
        let [four, six] = prefixes(2);
        let each = |line: &str| {
            String::from_iter(self.neighbors().iter().map(|it| format!(" neighbor {it} {line}\n")))
        };
        let only = |role, line| if self.role == role { each(line) } else { String::new() };
        let session = [
            each(&format!("remote-as {OUR_AS}")),
            each("timers connect 1"),
            only(Role::External, "password secret"),
            only(Role::ExternalOverIpv6, "passive"),
        ];
        let family = |name, out| {
            let lines = [
                each("activate"),
                each(&format!("route-map {out} out")),
                only(Role::Reflector, "route-reflector-client"),
            ];
            format!(
                " address-family {name} unicast\n redistribute static\n{} exit-address-family\n",
                lines.concat()
            )
        };
        // Over IPv6, FRR has to be told its IPv4 next hop.
        let next_hop =
            if self.role == Role::ExternalOverIpv6 { " set ip next-hop 10.0.0.2\n" } else { "" };
        format!(
            "ip route {four} blackhole\nipv6 route {six} blackhole\nbgp route-map delay-timer 1\nroute-map four permit 10\n{next_hop}route-map six permit 10\n\
             router bgp {}\n bgp router-id 10.255.0.2\n no bgp ebgp-requires-policy\n{}{}{}",
            self.their_as(),
            session.concat(),
            family("ipv4", "four"),
            family("ipv6", "six")
        )
    }

    fn bird(&self, export: &str) -> String {
        let more = match self.role {
            Role::External => "password \"secret\";",
            Role::ExternalOverIpv6 => "passive;",
            Role::Client => "",
            Role::Reflector => "rr client;",
        };
        let mut text = "router id 10.255.0.2; log stderr all; protocol device {}\n".to_owned();
        for (family, prefix) in ["ipv4", "ipv6"].into_iter().zip(prefixes(2)) {
            text += &format!(
                "protocol kernel {{ {family} {{ export all; }}; }} protocol static {{ {family}; route {prefix} blackhole; }}\n"
            );
        }
        for (n, address) in self.neighbors().iter().enumerate() {
            let channel = format!("{{ import all; export filter {{ {export} accept; }}; }};");
            text += &format!(
                "protocol bgp b{n} {{ local as {}; neighbor {address} as {OUR_AS}; direct; connect delay time 1; {more} ipv4 {channel} ipv6 {channel} }}\n",
                self.their_as()
            );
        }
        text
    }
}

fn carries_both_families(make: Make, role: Role) -> Result<()> {
    let plan = Plan { role };
    let theirs = if make == Make::Frr { plan.frr() } else { plan.bird("") };
    let Some(lab) = start(make, [&plan.ours(""), &theirs, &plan.far()])? else { return Ok(()) };
    let (r, peer, far) = (&lab["r"], &lab["peer"], &lab["far"]);
    for (node, others) in [(r, [2, 3]), (peer, [1, 3]), (far, [1, 2])] {
        others.into_iter().try_for_each(|n| await_prefixes(node, n, true))?;
    }
    assert_eq!(
        r.run("routerd show rib-in bgp.a")?.contains(&OTHER_AS.to_string()),
        plan.is_external()
    );

    reload(r, &plan.ours("action = 'deny'"))?;
    await_prefixes(r, 2, false)?;
    await_prefixes(peer, 1, false)?;
    reload(r, &plan.ours("set = { add-communities = '65001:7', med = 42 }"))?;
    await_prefixes(r, 2, true)?;
    await_prefixes(peer, 1, true)?;
    // The neighbour changes its own policy, and asks for our routes again.
    let counter = |key: &str| -> Result<u64> {
        let rows = r.json("routerd show counters bgp.a --json")?;
        Ok(rows.as_array().unwrap().iter().find(|it| it["neighbor"] == plan.address(2)).unwrap()
            [key]
            .as_u64()
            .unwrap())
    };
    let refresh = match make {
        Make::Frr => {
            await_output(peer, "vtysh -c 'show bgp ipv6 2001:db8:1::/48'", "Community: 65001:7")?;
            peer.run("vtysh -c conf -c 'route-map six permit 10' -c 'set community 65002:9'")?;
            "vtysh -c 'clear bgp * soft in'"
        }
        Make::Bird => {
            await_output(peer, "birdc show route all 2001:db8:1::/48", "(65001,7)")?;
            peer.replace_file("/etc/bird/bird.conf", plan.bird("bgp_community.add((65002, 9));"))?;
            peer.run("birdc configure")?;
            "birdc reload in b0"
        }
    };
    await_output(r, "routerd show rib-in bgp.a", "65002:9")?;
    let sent = counter("sent")?;
    peer.run(refresh)?;
    routerd_lab::wait_until("the routes to be repeated", crate::PATIENCE / 3, || {
        counter("sent").is_ok_and(|it| it > sent)
    })?;
    assert_eq!([counter("neighbors_lost")?, counter("malformed")?], [0, 0]);

    // Its routes go with the session, and it is told why.
    reload(r, &plan.ours("").replacen("import = 'p'", "shutdown = true, import = 'p'", 1))?;
    await_prefixes(peer, 1, false)?;
    match make {
        Make::Frr => await_output(peer, "vtysh -c 'show bgp neighbors'", "Administrative"),
        Make::Bird => routerd_lab::wait_until("BIRD to log it", crate::PATIENCE, || {
            peer.log().contains("Administrative shutdown")
        }),
    }
}

macro_rules! in_each_role {
    ($($module:ident: $make:ident),*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn external_and_calling() -> Result<()> {
                carries_both_families(Make::$make, Role::External)
            }

            #[test]
            fn external_and_called_over_ipv6() -> Result<()> {
                carries_both_families(Make::$make, Role::ExternalOverIpv6)
            }

            #[test]
            fn as_a_client() -> Result<()> {
                carries_both_families(Make::$make, Role::Client)
            }

            #[test]
            fn as_a_reflector() -> Result<()> {
                carries_both_families(Make::$make, Role::Reflector)
            }
        }
    )*};
}

in_each_role!(frr: Frr, bird: Bird);
