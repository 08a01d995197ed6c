//! Every prefix that some router knows, gathered into destinations that behave alike.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use routerd_config::{Family, Policy, ProtocolConfig, StaticTarget};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::BgpInstance;
use super::planes::{Kind, Planes};
use crate::network::{Network, PortId};

/// The addresses of a prefix that no more specific one covers.
pub(crate) struct Destination {
    pub prefix: IpNet,
    /// Other prefixes that every router treats in the same way.
    pub alike: Vec<IpNet>,
    /// The next less specific destination.
    pub parent: Option<usize>,
    pub has_children: bool,
    /// One of its addresses, unless its children have them all.
    pub address: Option<IpAddr>,
    /// The interfaces whose subnet it is.
    pub attachments: SmallVec<[PortId; 2]>,
    /// If it is one address, the routers that have it.
    pub owners: SmallVec<[usize; 2]>,
    /// The processes that announce it as an interface's network.
    pub origins: SmallVec<[(usize, PortId); 4]>,
    /// The routers with a static route or a flow for exactly this prefix.
    pub holders: SmallVec<[usize; 2]>,
}

pub(crate) struct Destinations {
    pub all: Vec<Destination>,
    by_prefix: BTreeMap<IpNet, usize>,
}

#[derive(Default)]
struct Draft {
    attachments: SmallVec<[PortId; 2]>,
    origins: SmallVec<[(usize, PortId); 4]>,
    /// Each router, and which of its static routes.
    statics: SmallVec<[(u32, u32); 2]>,
    flows: SmallVec<[u32; 2]>,
    is_unique: bool,
}

impl Destinations {
    pub fn of(network: &Network, planes: &Planes<'_>, bgp: &[Option<BgpInstance<'_>>]) -> Self {
        let (mut drafts, landmarks) = gather(network, planes);
        drafts.retain(|&prefix, _| routerd_rip::is_routable(prefix));
        let mut policies: Vec<&Policy> = Vec::new();
        for prefix in bgp.iter().flatten().flat_map(|it| &it.rules.config.networks) {
            drafts.entry(*prefix).and_modify(|draft| draft.is_unique = true);
        }
        let of_bgp = bgp.iter().flatten().flat_map(|instance| instance.policies());
        for policy in planes.processes.iter().flat_map(|process| process.policies()).chain(of_bgp) {
            if !policy.is_transparent() && !policies.contains(&policy) {
                policies.push(policy);
            }
        }
        let mut owners: FxHashMap<IpNet, SmallVec<[usize; 2]>> = FxHashMap::default();
        for (index, router) in network.routers.iter().enumerate() {
            let addresses = router.ports.iter().flat_map(|port| port.routable());
            addresses.for_each(|it| owners.entry(it.addr().into()).or_default().push(index));
        }
        let prefixes: Vec<IpNet> = drafts.keys().copied().collect();
        let mut found = Self { all: Vec::new(), by_prefix: BTreeMap::new() };
        let mut classes = FxHashMap::default();
        let mut ancestors: Vec<(IpNet, usize)> = Vec::new();
        for (place, (prefix, draft)) in drafts.into_iter().enumerate() {
            while ancestors.pop_if(|(ancestor, _)| !ancestor.contains(&prefix)).is_some() {}
            let parent = ancestors.last().map(|&(_, index)| index);
            let inside = prefixes[place + 1..].iter().take_while(|it| prefix.contains(*it));
            let (has_children, address) = (inside.clone().next().is_some(), spare(prefix, inside));
            let mut index = found.all.len();
            let is_unique = draft.is_unique
                || landmarks.range(prefix.network()..=prefix.broadcast()).next().is_some();
            if !is_unique {
                let terms = policies.iter().flat_map(|policy| policy.terms_for(prefix));
                let shape = [has_children, address.is_some(), prefix.addr().is_ipv4()];
                let traits: Vec<bool> = terms.chain(shape).collect();
                index = *classes.entry((draft.statics.clone(), parent, traits)).or_insert(index);
            }
            ancestors.push((prefix, index));
            found.by_prefix.insert(prefix, index);
            if let Some(first) = found.all.get_mut(index) {
                first.alike.push(prefix);
                continue;
            }
            let Draft { attachments, origins, statics, flows, .. } = draft;
            let holders = statics.iter().map(|&(router, _)| router).chain(flows);
            let holders = BTreeSet::from_iter(holders.map(|router| router as usize));
            found.all.push(Destination {
                prefix,
                alike: Vec::new(),
                parent,
                has_children,
                address,
                attachments,
                owners: owners.get(&prefix).cloned().unwrap_or_default(),
                origins,
                holders: holders.into_iter().collect(),
            });
        }
        found
    }

    /// Whether a destination goes by this prefix, rather than by another that is alike.
    pub fn is_representative(&self, prefix: IpNet) -> bool {
        self.by_prefix.get(&prefix).is_some_and(|&index| self.all[index].prefix == prefix)
    }

    /// Those with a prefix that holds this one, longest first.
    pub fn covering(&self, prefix: IpNet) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(prefix), IpNet::supernet)
            .filter_map(|it| self.by_prefix.get(&it).copied())
    }

    /// Those with this prefix, or one inside it.
    pub fn within(&self, prefix: IpNet) -> impl Iterator<Item = usize> {
        let later = self.by_prefix.range(prefix..);
        later.take_while(move |(it, _)| prefix.contains(*it)).map(|(_, &index)| index)
    }
}

impl Destination {
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        [self.prefix].into_iter().chain(self.alike.iter().copied())
    }
}

/// The prefixes, and the addresses that set a prefix around them apart from all others.
fn gather(network: &Network, planes: &Planes<'_>) -> (BTreeMap<IpNet, Draft>, BTreeSet<IpAddr>) {
    let (mut drafts, mut landmarks) = (BTreeMap::<IpNet, Draft>::new(), BTreeSet::new());
    let mut special = Vec::new();
    for (index, router) in network.routers.iter().enumerate() {
        for at in network.port_ids(index) {
            let port = network.port(at);
            for address in port.routable() {
                landmarks.insert(address.addr());
                drafts.entry(address.trunc()).or_default().attachments.push(at);
                for (id, process) in planes.on(index).filter(|(_, it)| it.exports.carries(address))
                {
                    if process.kind.is_passive_on(&port.name).is_some() {
                        let prefix = process.kind.network(at, address);
                        drafts.entry(prefix).or_default().origins.push((id, at));
                    }
                }
            }
        }
        let statics = router.config.instances.values().filter_map(|instance| match instance {
            ProtocolConfig::Static(statics) => Some(&statics.0),
            _ => None,
        });
        for (number, (route, prefixes)) in (0..).zip(statics.flatten()) {
            if let StaticTarget::Via(gateways) = &route.target {
                landmarks.extend(gateways);
            }
            for prefix in prefixes.iter() {
                drafts.entry(prefix).or_default().statics.push((index as u32, number));
            }
        }
        for (_, flow) in router.flows.values().flat_map(|file| file.flows.iter()) {
            for prefix in flow.matches.destinations() {
                landmarks.insert(prefix.addr());
                drafts.entry(prefix).or_default().flows.push(index as u32);
            }
        }
    }
    for process in &planes.processes {
        match process.kind {
            Kind::Rip(config) => {
                special.extend(config.default_originate.map(|_| config.family.default_route()))
            }
            Kind::Ospf(config) => {
                let has_stub = config.areas.values().any(|area| area.stub.is_some());
                let has_default = has_stub || config.default_originate.is_some();
                special.extend(has_default.then_some(Family::Ipv4.default_route()));
                let ranges = config.areas.values().flat_map(|area| area.ranges.keys());
                special.extend(ranges.copied().map(IpNet::V4));
            }
            Kind::Eigrp(_) => {}
        }
    }
    special.into_iter().for_each(|prefix| drafts.entry(prefix).or_default().is_unique = true);
    (drafts, landmarks)
}

/// The first address of a prefix outside those inside it, which come in order.
pub(super) fn spare<'a>(prefix: IpNet, inside: impl Iterator<Item = &'a IpNet>) -> Option<IpAddr> {
    let bits = |address| match address {
        IpAddr::V4(address) => u128::from(address.to_bits()),
        IpAddr::V6(address) => address.to_bits(),
    };
    let mut first = bits(prefix.network());
    for child in inside {
        if bits(child.network()) > first {
            break;
        }
        first = first.max(bits(child.broadcast()).checked_add(1)?);
    }
    (first <= bits(prefix.broadcast())).then(|| match prefix {
        IpNet::V4(_) => Ipv4Addr::from_bits(first as u32).into(),
        IpNet::V6(_) => Ipv6Addr::from_bits(first).into(),
    })
}
