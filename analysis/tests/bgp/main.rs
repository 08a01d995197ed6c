//! BGP on virtual time. The routers are `Sketch`es: router N has the id 10.255.0.N+1.
#![cfg(test)]

mod model;
mod policy;
mod sessions;

use std::time::Duration;

use routerd_analysis::Network;
use routerd_analysis::simulator::{RouterId, Simulator};
use routerd_networks::Sketch;
use routerd_ribmgr::Topic;
use serde_json::Value;

const P: &str = "192.0.2.0/24";
const STATIC_P: &str = "[[static]]\nprefix = '192.0.2.0/24'\nblackhole = true";
const OPEN: &str = "import = 'all', export = 'all'";

struct Run(Simulator);

fn read(sketch: &Sketch) -> Network {
    Network::read(&sketch.write().unwrap().topology).unwrap_or_else(|problems| panic!("{problems}"))
}

impl Run {
    fn start(sketch: &Sketch) -> Self {
        let mut run = Self(read(sketch).simulate(1));
        run.wait(90);
        run
    }

    fn wait(&mut self, seconds: u64) {
        self.0.run_for(Duration::from_secs(seconds));
    }

    /// Gives every router its config in `sketch`.
    fn reload(&mut self, sketch: &Sketch) {
        let network = read(sketch);
        for router in 0..sketch.configs.len() {
            let config = routerd_config::Config::parse("r".as_ref(), &network.files(router).config);
            self.0.configure(RouterId(router), config.unwrap());
        }
        self.wait(40);
    }

    fn rows(&self, router: usize, topic: Topic) -> Vec<Value> {
        self.0.show(RouterId(router), "bgp.a", topic).unwrap()
    }

    /// One column of the routes that a router has heard.
    fn heard(&self, router: usize, key: &str) -> String {
        let cells = self.rows(router, Topic::RibIn).into_iter().map(|row| row[key].to_string());
        Vec::from_iter(cells).join(" | ").replace('"', "")
    }

    /// The source of a router's route to `P`, and its gateways.
    fn way(&self, router: usize) -> String {
        let Some(route) = self.0.route(RouterId(router), P.parse().unwrap()) else {
            return "none".into();
        };
        let gateways =
            route.forwarding.hops().iter().filter_map(|hop| Some(hop.gateway?.to_string()));
        Vec::from_iter([route.source.to_string()].into_iter().chain(gateways)).join(" ")
    }

    fn losses(&self) -> u64 {
        self.rows(1, Topic::Counters)
            .iter()
            .map(|row| row["neighbors_lost"].as_u64().unwrap())
            .sum()
    }
}

/// Routers 0, 1 and 2 in a row, in AS 100, 101 and 102. Router 0 announces `P`, and router 1 has
/// these settings for the other two.
fn row(towards: [&str; 2], more: &str) -> Sketch {
    let mut sketch = Sketch::new(3, &[&[0, 1], &[1, 2]]);
    sketch.external(0, "redistribute = 'static'", |_| OPEN.into()).add(0, STATIC_P);
    sketch.external(1, "", |link| towards[link].into()).add(1, more);
    sketch.external(2, "", |_| OPEN.into());
    sketch
}
