//! SFP over several hops, with the RIB manager. Router N is the domain `dN`.
#![cfg(test)]

use std::fs;
use std::time::Duration;

use routerd_analysis::simulator::{LinkId, RouterId, Simulator};
use routerd_config::Config;
use routerd_ribmgr::Topic;

const ORIGIN: &str =
    "redistribute = 'static'\n[[static]]\nprefix = '192.0.2.0/24'\nblackhole = true";

struct Federation {
    simulator: Simulator,
    edges: Vec<[usize; 2]>,
    links: Vec<LinkId>,
}

impl Federation {
    /// Router 0 has the prefix.
    fn start(seed: u64, edges: &[[usize; 2]]) -> Self {
        let mut it =
            Self { simulator: Simulator::new(seed), edges: edges.into(), links: Vec::new() };
        for router in 0..=*edges.as_flattened().iter().max().unwrap() {
            it.simulator.add_router(it.config(
                router,
                if router == 0 { ORIGIN } else { "" },
                "policy\n return route",
            ));
        }
        for (number, ends) in edges.iter().enumerate() {
            let link = it.simulator.add_link();
            for end in ends {
                let address = format!("10.0.{number}.{}/24", end + 1).parse().unwrap();
                it.simulator.attach(RouterId(*end), &format!("eth{number}"), link, &[address]);
            }
            it.links.push(link);
        }
        it.wait();
        it
    }

    fn config(&self, router: usize, more: &str, policy: &str) -> Config {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("pem"), "CERTIFICATE----- PRIVATE KEY-----").unwrap();
        fs::write(folder.path().join("policy"), policy).unwrap();
        let mut text = format!(
            "[sfp.x]\ndomain = 'd{router}'\npolicy-file = 'policy'\ntls = {{ certificate = 'pem', key = 'pem', ca = 'pem' }}\n"
        );
        for (number, ends) in
            self.edges.iter().enumerate().filter(|(_, ends)| ends.contains(&router))
        {
            let peer = ends[0] + ends[1] - router;
            text += &format!(
                "peer.d{peer} = {{ address = '10.0.{number}.{}', may-ask = 'all', subscribe = 'all' }}\n",
                peer + 1
            );
        }
        Config::parse(&folder.path().join("r"), &(text + more))
            .unwrap_or_else(|problems| panic!("{problems}"))
    }

    fn reload(&mut self, router: usize, more: &str, policy: &str) {
        self.simulator.configure(RouterId(router), self.config(router, more, policy));
        self.wait();
    }

    fn wait(&mut self) {
        self.simulator.run_for(Duration::from_secs(60));
    }

    /// By router: the peer that its SFP route to the prefix leads to, and the domains on the way.
    fn ways(&self, routers: usize) -> String {
        let way = |router| {
            let offers = self.simulator.show(RouterId(router), "sfp.x", Topic::RibIn).unwrap();
            let route = self.simulator.route(RouterId(router), "192.0.2.0/24".parse().unwrap());
            match (offers.first(), route) {
                (Some(offer), Some(_)) => {
                    format!("{}/{}", offer["peer"].as_str().unwrap(), offer["domains"])
                }
                (None, None) => "none".into(),
                (_, _) => "other".into(),
            }
        };
        Vec::from_iter((1..routers).map(way)).join(" ")
    }

    fn messages(&self, router: usize) -> u64 {
        self.simulator
            .show(RouterId(router), "sfp.x", Topic::Counters)
            .unwrap()
            .iter()
            .map(|row| row["sent"].as_u64().unwrap())
            .sum()
    }
}

const RING: [[usize; 2]; 4] = [[0, 1], [1, 2], [2, 3], [3, 0]];

#[test]
fn routes_cross_a_ring_whatever_the_order_and_a_withdrawal_leaves_no_loop() {
    for seed in 0..4 {
        let mut edges = RING;
        edges.rotate_left(seed as usize);
        let mut ring = Federation::start(seed, &edges);
        assert_eq!(ring.ways(4), "d0/1 d1/2 d0/1");
        let first = ring.links[edges.iter().position(|it| *it == [0, 1]).unwrap()];
        ring.simulator.set_link_up(first, false);
        ring.wait();
        assert_eq!(ring.ways(4), "d2/3 d3/2 d0/1");
        ring.simulator.set_link_up(first, true);
        ring.wait();
        assert_eq!(ring.ways(4), "d0/1 d1/2 d0/1");
        ring.reload(0, "", "policy\n return route");
        assert_eq!(ring.ways(4), "none none none");
        let before = ring.messages(2);
        ring.wait();
        assert_eq!(ring.messages(2), before);
    }
}

#[test]
fn a_filter_on_the_way_makes_the_longer_path_the_route() {
    let mut ring = Federation::start(1, &[[0, 1], [1, 2], [2, 3], [3, 4], [4, 0]]);
    assert_eq!(ring.ways(3), "d0/1 d1/2");
    ring.reload(1, "", "policy\n if dst_port != 22\n  return route");
    assert_eq!(ring.ways(3), "d0/1 d3/3");
}

#[test]
fn only_an_active_route_is_passed_on() {
    let mut line = Federation::start(1, &[[0, 1], [1, 2]]);
    assert_eq!(line.ways(3), "d0/1 d1/2");
    line.reload(
        1,
        "[[static]]\nprefix = '192.0.2.0/24'\nblackhole = true",
        "policy\n return route",
    );
    assert_eq!(line.ways(3), "d0/1 none");
}
