//! A network of routers on virtual time. The same seed and calls give the same run.
//!
//! Each router is the daemon's RIB manager and instances, which here hear of each other's changes
//! at once. Only routing packets travel, and no further than their link; TCP streams follow the
//! routers' tables.
//!
//! ```
//! use std::time::Duration;
//! use routerd_analysis::simulator::Simulator;
//! use routerd_config::Config;
//!
//! let text = "[rip.a]\ninterface.eth1 = {}\ninterface.lo = {}";
//! let config = Config::parse("r.toml".as_ref(), text).unwrap();
//! let mut network = Simulator::new(1);
//! let [a, b] = [config.clone(), config].map(|config| network.add_router(config));
//! let link = network.add_link();
//! network.attach(a, "eth1", link, &["10.0.0.1/24".parse()?]);
//! network.attach(b, "eth1", link, &["10.0.0.2/24".parse()?]);
//! network.set_addresses(a, "lo", &["192.0.2.1/32".parse()?]);
//! network.run_for(Duration::from_secs(10));
//! assert_eq!(network.route(b, "192.0.2.1/32".parse()?).unwrap().attributes.metric, 2);
//! # Ok::<(), ipnet::AddrParseError>(())
//! ```

mod agenda;
mod inspect;
mod instance;
mod link;
mod ports;
mod router;
mod streams;

use std::rc::Rc;
use std::time::Duration;

use ipnet::IpNet;
use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::{RngExt, SeedableRng};
use routerd_config::{Config, Source};
use routerd_flows::WrittenFlow;
use routerd_ribmgr::Time;

use self::agenda::{Agenda, Due};
pub use self::inspect::Route;
use self::link::Link;
pub use self::link::{Captured, Conditions, Datagram};
pub(crate) use self::router::{Favorite, Router};
use self::streams::Streams;

/// Routers are numbered from 0, in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterId(pub usize);

/// Links are numbered from 0, in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub usize);

/// Naming a router, link, interface or instance that does not exist is a bug, and panics.
pub struct Simulator {
    now: Time,
    random: Random,
    agenda: Agenda,
    routers: Vec<Router>,
    links: Vec<Link>,
    streams: Streams,
}

impl Simulator {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Time::ZERO,
            random: Random::seed_from_u64(seed),
            agenda: Agenda::default(),
            routers: Vec::new(),
            links: Vec::new(),
            streams: Streams::default(),
        }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// Starts a router whose only interface is `lo`.
    pub fn add_router(&mut self, config: Config) -> RouterId {
        let id = RouterId(self.routers.len());
        self.routers.push(Router::new(id, config, self.now, self.random.random()));
        self.settle(id);
        id
    }

    /// A link with two routers attached is point-to-point, and with more it is a LAN.
    pub fn add_link(&mut self) -> LinkId {
        self.links.push(Link::default());
        LinkId(self.links.len() - 1)
    }

    /// Gives a router a new interface, with an index that it has not used before. Beside
    /// `addresses` it has those in the router's config, and a link-local one if none of them is.
    pub fn attach(&mut self, router: RouterId, name: &str, link: LinkId, addresses: &[IpNet]) {
        let Link { members, up, .. } = &mut self.links[link.0];
        members.push((router, self.routers[router.0].ports.add(name, link, *up, addresses)));
        self.announce_interfaces(router);
    }

    /// Deletes an interface. The others on its link keep their carrier.
    pub fn detach(&mut self, router: RouterId, name: &str) {
        let (ifindex, link) = self.routers[router.0].ports.remove(name);
        if let Some(link) = link {
            self.links[link.0].members.retain(|&member| member != (router, ifindex));
        }
        self.announce_interfaces(router);
    }

    /// Replaces the addresses that an interface was attached with.
    pub fn set_addresses(&mut self, router: RouterId, name: &str, addresses: &[IpNet]) {
        self.routers[router.0].ports.set_addresses(name, addresses);
        self.announce_interfaces(router);
    }

    /// Changes the MTU that an interface reports, at first 1500. Links carry packets of any size.
    pub fn set_mtu(&mut self, router: RouterId, name: &str, mtu: u32) {
        self.routers[router.0].ports.set_mtu(name, mtu);
        self.announce_interfaces(router);
    }

    /// Gives or takes the carrier of all on a link. For a failure that nobody is told of, set its
    /// loss to 1.
    pub fn set_link_up(&mut self, link: LinkId, up: bool) {
        self.links[link.0].up = up;
        for (router, ifindex) in self.links[link.0].members.clone() {
            self.routers[router.0].ports.set_up(ifindex, up);
            self.announce_interfaces(router);
        }
    }

    /// Gives or takes the carrier of one interface, as when its cable to a switch fails.
    pub fn set_interface_up(&mut self, router: RouterId, name: &str, up: bool) {
        let ports = &mut self.routers[router.0].ports;
        let index = ports.index_of(name);
        ports.set_up(index, up);
        self.announce_interfaces(router);
    }

    /// Writes flows as a controller would. The error tells which one the agent refused, and why.
    pub fn add_flows<'a>(
        &mut self,
        router: RouterId,
        agent: &Source,
        flows: impl IntoIterator<Item = &'a WrittenFlow>,
    ) -> Result<(), (usize, &'static str)> {
        let outcome = self.routers[router.0].add_flows(self.now, agent, flows);
        self.settle(router);
        outcome
    }

    /// Until called with `None`, a router prefers one source for a prefix, as it would if the
    /// others' messages were late.
    pub(crate) fn favor(&mut self, router: RouterId, favorite: Option<Favorite>) {
        self.routers[router.0].favor(self.now, favorite);
        self.settle(router);
    }

    pub fn set_conditions(&mut self, link: LinkId, conditions: Conditions) {
        self.links[link.0].conditions = conditions;
    }

    /// Reloads a router. Instances whose config is the same are left alone.
    pub fn configure(&mut self, router: RouterId, config: Config) {
        self.routers[router.0].configure(self.now, config);
        self.settle(router);
    }

    /// Crashes an instance and starts it again. Its routes stay, stale, until it has converged or
    /// the hold time ends.
    pub fn restart(&mut self, router: RouterId, instance: &str) {
        self.close_streams_of(router, &instance.into());
        self.routers[router.0].restart(self.now, &instance.into());
        self.settle(router);
    }

    /// Puts a packet on a link as some other host there would.
    pub fn inject(&mut self, link: LinkId, datagram: Datagram) {
        self.transmit(link, None, datagram);
    }

    /// Handles the next packet or timer if it is due by `limit`, and tells whose it was.
    /// Otherwise time moves on to `limit`.
    pub fn step(&mut self, limit: Time) -> Option<RouterId> {
        let Some((time, mut router, due)) = self.agenda.pop(limit) else {
            self.now = self.now.max(limit);
            return None;
        };
        self.now = time;
        match due {
            Due::Packet { ifindex, datagram } => {
                self.routers[router.0].receive(time, ifindex, &datagram)
            }
            Due::Delivery(pipe) => router = self.deliver(pipe).unwrap_or(router),
            Due::Timer => {}
        }
        self.settle(router);
        Some(router)
    }

    pub fn run_for(&mut self, span: Duration) {
        let limit = self.now + span;
        while self.step(limit).is_some() {}
    }

    /// Runs until `holds`, which is asked after each event. False if `span` passes first.
    #[must_use]
    pub fn run_until(&mut self, span: Duration, mut holds: impl FnMut(&Self) -> bool) -> bool {
        let limit = self.now + span;
        while !holds(self) {
            if self.step(limit).is_none() {
                return holds(self);
            }
        }
        true
    }

    fn announce_interfaces(&mut self, router: RouterId) {
        self.routers[router.0].announce_interfaces(self.now);
        self.settle(router);
    }

    /// Lets a router do all that is due, and carries its packets away.
    fn settle(&mut self, id: RouterId) {
        for (ifindex, datagram) in self.routers[id.0].settle(self.now) {
            if let Some(link) = self.routers[id.0].ports.live_link(ifindex) {
                self.transmit(link, Some((id, ifindex)), datagram);
            }
        }
        self.serve_streams(id);
        let deadline = self.routers[id.0].deadline();
        self.agenda.set_timer(id, deadline.map(|deadline| deadline.max(self.now)));
    }

    fn transmit(&mut self, link: LinkId, sender: Option<(RouterId, u32)>, datagram: Datagram) {
        let link = &mut self.links[link.0];
        if let Some(tap) = &mut link.tap {
            let sender = sender.map(|(router, _)| router);
            tap.push(Captured { time: self.now, sender, datagram: datagram.clone() });
        }
        let datagram = Rc::new(datagram);
        for &(router, ifindex) in link.members.iter().filter(|&&member| Some(member) != sender) {
            for delay in link.conditions.delays(&mut self.random) {
                self.agenda.add_packet(self.now + delay, router, ifindex, datagram.clone());
            }
        }
    }
}
