//! Running a network's routers on virtual time.

use std::time::Duration;

use ipnet::IpNet;
use routerd_config::{Config, Problems, ProtocolConfig};
use routerd_ribmgr::Time;

use super::{FlowFile, Network};
use crate::simulator::{self, Conditions, LinkId, RouterId, Simulator};

/// Enough to reorder the messages of neighbours that start together.
const JITTER: Duration = Duration::from_millis(20);

impl Network {
    /// The routers at the moment when all are switched on, numbered as [`Self::routers`] lists them.
    /// The seed decides the order in which their messages arrive.
    pub fn simulate(&self, seed: u64) -> Simulator {
        self.simulate_with(seed, |_| true)
    }

    /// The same, with only those static routes that `keeps` says.
    pub(crate) fn simulate_with(&self, seed: u64, keeps: impl Fn(IpNet) -> bool) -> Simulator {
        let mut simulator = Simulator::new(seed);
        for _ in self.segments.iter() {
            let link = simulator.add_link();
            simulator.set_conditions(link, Conditions { jitter: JITTER, ..Conditions::default() });
        }
        for (index, router) in self.routers.iter().enumerate() {
            let id = simulator.add_router(self.config_with(index, &keeps));
            for port in &router.ports {
                let Some(segment) = port.segment else {
                    simulator.set_addresses(id, &port.name, &port.addresses);
                    continue;
                };
                simulator.attach(id, &port.name, LinkId(segment), &port.addresses);
                simulator.set_mtu(id, &port.name, port.mtu);
            }
            for (agent, FlowFile { flows, .. }) in &router.flows {
                // The agent took them all when the network was read.
                _ = simulator.add_flows(id, agent, flows.iter().map(|(_, flow)| flow));
            }
        }
        simulator
    }

    /// A router's RIB manager with only the instances that need no neighbour: statics and agents.
    pub(crate) fn start_alone(
        &self,
        index: usize,
        keeps: impl Fn(IpNet) -> bool,
    ) -> Result<simulator::Router, Problems> {
        let router = &self.routers[index];
        let mut config = self.config_with(index, &keeps);
        config.instances.retain(|_, instance| {
            matches!(instance, ProtocolConfig::Static(_) | ProtocolConfig::Openflow(_))
        });
        config.rib.instances.clear();
        let mut alone = simulator::Router::new(RouterId(index), config, Time::ZERO, 0);
        for port in &router.ports {
            match port.segment {
                Some(link) => _ = alone.ports.add(&port.name, LinkId(link), true, &port.addresses),
                None => alone.ports.set_addresses(&port.name, &port.addresses),
            }
        }
        alone.announce_interfaces(Time::ZERO);
        for (agent, FlowFile { file, flows }) in &router.flows {
            let added = alone.add_flows(Time::ZERO, agent, flows.iter().map(|(_, flow)| flow));
            added.map_err(|(place, why)| {
                let message = format!("{agent} on {} refuses this flow: {why}", router.name);
                Problems(vec![file.line(flows[place].0, message)])
            })?;
        }
        alone.settle(Time::ZERO);
        Ok(alone)
    }

    /// A router's config, with only those static routes that `keeps` says.
    pub(crate) fn config_with(&self, router: usize, keeps: impl Fn(IpNet) -> bool) -> Config {
        let mut config = Config::clone(&self.routers[router].config);
        for instance in config.instances.values_mut() {
            if let ProtocolConfig::Static(statics) = instance {
                for list in statics.0.values_mut() {
                    *list = list.iter().filter(|&prefix| keeps(prefix)).collect();
                }
            }
        }
        config
    }
}
