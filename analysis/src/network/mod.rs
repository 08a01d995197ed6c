//! A network as its files describe it: a containerlab topology, and the configs and flows that it
//! binds.

mod exec;
mod files;
mod imported;
mod simulate;
mod wiring;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;

use ipnet::IpNet;
use routerd_config::{Config, Problem, Problems, Source};
use routerd_lab::topology::{Role, Topology};

pub use self::files::Files;
pub(crate) use self::files::{FlowFile, TextFile, flows_path};
pub(crate) use self::wiring::{Cable, Segment};
use crate::remark::Remark;

#[derive(Clone)]
pub struct Network {
    pub(crate) topology: Arc<Topology>,
    pub(crate) file: TextFile,
    /// The nodes that run routerd, and those of FRR that can be modelled.
    pub(crate) routers: Vec<Router>,
    pub(crate) segments: Arc<[Segment]>,
    /// The links that can fail.
    pub(crate) cables: Arc<[Cable]>,
    /// What the topology has that no model covers.
    pub(crate) unmodelled: Vec<Remark>,
}

#[derive(Clone)]
pub(crate) struct Router {
    pub name: String,
    /// Its place among the topology's nodes.
    pub node: usize,
    pub file: TextFile,
    pub config: Arc<Config>,
    pub flows: BTreeMap<Source, FlowFile>,
    /// The first is `lo`.
    pub ports: Vec<Port>,
    /// It runs FRR, and `file` is a translation that nobody can edit.
    pub is_imported: bool,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Port {
    pub name: String,
    pub segment: Option<usize>,
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    /// The addresses that the topology gives it.
    given: Vec<IpNet>,
    /// Those, the config's and a link-local one, sorted.
    pub addresses: Vec<IpNet>,
}

/// A router's interface, by their places in the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PortId {
    pub router: usize,
    pub port: usize,
}

impl PortId {
    /// As the simulator numbers interfaces.
    pub fn ifindex(self) -> u32 {
        self.port as u32 + 1
    }

    pub fn of(router: usize, ifindex: u32) -> Self {
        Self { router, port: ifindex as usize - 1 }
    }
}

impl Network {
    /// Needs no privileges, and runs nothing.
    pub fn read(path: &Path) -> Result<Self, Problems> {
        let topology = Topology::read(path).map_err(|error| {
            let text = routerd_config::read_text(path).unwrap_or_default();
            Problems(vec![match error.line {
                Some(line) => Problem::at_line(path, &text, line, error.cause),
                None => Problem::at_key(path, "", &[], error.cause),
            }])
        })?;
        let file = TextFile::read(path)?;
        let (mut routers, mut problems, mut unmodelled) = (Vec::new(), Vec::new(), Vec::new());
        // Which nodes are routers depends on their addresses, which do not depend on that.
        let ports = wiring::trace(&topology, &file, &[]).ports;
        for ((index, node), ports) in topology.nodes.iter().enumerate().zip(ports) {
            let read = match node.role {
                Role::Routerd => Router::read(index, node, ports).map(Ok),
                Role::Frr => Router::import(index, node, &ports, &file),
                Role::Bird => {
                    let remark =
                        Remark::new(format!("{} runs BIRD, which is not modelled", node.name));
                    Ok(Err(remark.at(file.line(node.line, "this node"))))
                }
                Role::Host | Role::Bridge => continue,
            };
            match read {
                Ok(Ok(router)) => routers.push(router),
                Ok(Err(remark)) => unmodelled.push(remark),
                Err(found) => problems.extend(found.0),
            }
        }
        let nodes: Vec<usize> = routers.iter().map(|router| router.node).collect();
        let wiring::Wiring { segments, cables, unmodelled: commands, .. } =
            wiring::trace(&topology, &file, &nodes);
        unmodelled.extend(commands);
        unmodelled.extend(routers.iter().filter_map(|router| {
            let second =
                router.config.instances.keys().filter(|it| it.protocol() == "bgp").nth(1)?;
            let remark = Remark::new(format!(
                "{} has several BGP instances, which is not modelled",
                router.name
            ));
            Some(remark.at(router.label(second, &[], "the second")))
        }));
        unmodelled.extend(routers.iter().filter_map(|router| {
            let instance = router.config.instances.keys().find(|it| it.protocol() == "sfp")?;
            let remark =
                Remark::new(format!("{} federates over SFP, which is not modelled", router.name));
            Some(remark.at(router.label(instance, &[], "here")))
        }));
        if routers.is_empty() && unmodelled.is_empty() && problems.is_empty() {
            let message = "no node binds a file to /etc/routerd/routerd.toml".to_owned();
            problems.push(Problem::at_key(path, "", &[], message));
        }
        if !problems.is_empty() {
            return Err(Problems(problems));
        }
        let (segments, cables) = (segments.into(), cables.into());
        let mut network =
            Self { topology: topology.into(), file, routers, segments, cables, unmodelled };
        (0..network.routers.len()).try_for_each(|router| network.complete(router))?;
        Ok(network)
    }

    pub fn name(&self) -> &str {
        &self.topology.name
    }

    /// The routers that are modelled, in the topology's order. A router goes by its place here.
    pub fn routers(&self) -> impl Iterator<Item = &str> {
        self.routers.iter().map(|router| router.name.as_str())
    }

    pub fn files(&self, router: usize) -> Files {
        self.routers[router].files()
    }

    pub fn config(&self, router: usize) -> &Config {
        &self.routers[router].config
    }

    /// What a config would mean on a router, given the other files that it has.
    pub fn parse_for(&self, router: usize, text: &str) -> Result<Config, Problems> {
        let Router { node, file, .. } = &self.routers[router];
        files::parse_config(&self.topology.nodes[*node], &file.path, text)
    }

    /// Gives a router other files.
    pub(crate) fn replace(&mut self, router: usize, files: &Files) -> Result<(), Problems> {
        if self.routers[router].files() != *files {
            if self.routers[router].is_imported {
                return Err(Problems(vec![
                    self.routers[router].file.key(&[], "FRR's config cannot be changed"),
                ]));
            }
            let config = self.parse_for(router, &files.config)?;
            self.routers[router].adopt(config, files)?;
            self.complete(router)?;
        }
        Ok(())
    }

    pub(crate) fn port(&self, id: PortId) -> &Port {
        &self.routers[id.router].ports[id.port]
    }

    /// `ROUTER:INTERFACE`
    pub(crate) fn port_name(&self, id: PortId) -> String {
        format!("{}:{}", self.routers[id.router].name, self.port(id).name)
    }

    /// The routers' interfaces on the same link, without this router's own.
    pub(crate) fn peers(&self, id: PortId) -> impl Iterator<Item = PortId> + Clone {
        let members = self.port(id).segment.into_iter().flat_map(|it| &self.segments[it].ports);
        members.copied().filter(move |peer| peer.router != id.router)
    }

    pub(crate) fn port_ids(&self, router: usize) -> impl Iterator<Item = PortId> + use<> {
        (0..self.routers[router].ports.len()).map(move |port| PortId { router, port })
    }

    pub(crate) fn names(&self, routers: impl IntoIterator<Item = usize>) -> Vec<String> {
        routers.into_iter().map(|router| self.routers[router].name.clone()).collect()
    }

    /// Works out a router's addresses, and has its agents vet their flows.
    fn complete(&mut self, index: usize) -> Result<(), Problems> {
        let Router { config, ports, .. } = &mut self.routers[index];
        for (number, port) in ports.iter_mut().enumerate() {
            let configured = config.rib.addresses.get(&port.name).into_iter().flatten();
            port.addresses = configured.chain(&port.given).copied().collect();
            if number > 0 && !port.addresses.iter().any(|it| is_link_local(it.addr())) {
                let bits = 0xfe80 << 112 | (index as u128 + 1) << 32 | number as u128;
                port.addresses.push(IpNet::new_assert(Ipv6Addr::from_bits(bits).into(), 64));
            }
            port.addresses.sort_unstable();
            port.addresses.dedup();
        }
        if self.routers[index].flows.is_empty() {
            return Ok(());
        }
        self.start_alone(index, |_| false).map(drop)
    }
}

impl Router {
    pub fn port_named(&self, name: &str) -> Option<usize> {
        self.ports.iter().position(|port| port.name == name)
    }

    pub fn owns(&self, address: IpAddr) -> bool {
        self.ports.iter().any(|port| port.has(address))
    }

    /// Points at `keys` in the section of an instance.
    pub fn label(&self, instance: &Source, keys: &[&str], message: impl Into<String>) -> Problem {
        let path: Vec<&str> = instance.as_str().split('.').chain(keys.iter().copied()).collect();
        self.file.key(&path, message)
    }
}

impl Port {
    pub fn has(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.addr() == address)
    }

    /// The addresses whose subnets are connected routes.
    pub fn routable(&self) -> impl Iterator<Item = IpNet> {
        let is_routable = |address: &IpNet| routerd_ribmgr::Address::from(*address).is_routable();
        self.addresses.iter().copied().filter(is_routable)
    }
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
