//! What an instance makes of a route that it hears, and what it tells of one.
//!
//! Each direction has a cheap step for every prefix, and a dearer one whose result all prefixes
//! with the same attributes and the same policy term share.

use std::net::IpAddr;

use ipnet::IpNet;
use routerd_config::bgp::{self, Community, Neighbor};
use routerd_config::{Alteration, Attributes, Source};

use crate::Speaker;
use crate::path::{Origin, Path, is_link_local};

#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub name: &'a Source,
    pub config: &'a bgp::Bgp,
}

/// A route that may be advertised.
#[derive(Clone, Copy)]
pub struct Advert<'a> {
    pub path: &'a Path,
    /// The instance itself, or the source that it is redistributed from.
    pub source: &'a Source,
    pub from: Option<&'a Speaker>,
}

impl<'a> Rules<'a> {
    /// The term that lets a route in, or why none does.
    pub fn admit(
        self,
        from: &'a Neighbor,
        prefix: IpNet,
        path: &Path,
    ) -> Result<Alteration<'a>, &'static str> {
        let (as_path, session) = (&path.traits.as_path, &from.session);
        if as_path.contains(self.config.autonomous_system) {
            return Err("its AS path holds our own AS");
        } else if path.originator == Some(self.config.router_id) {
            return Err("it is our own route, reflected");
        } else if path.extras().clusters.contains(&self.config.cluster_id) {
            return Err("it has passed our cluster already");
        } else if session.is_external
            && from.enforce_first_as
            && as_path.first() != Some(session.autonomous_system)
        {
            return Err("its AS path does not begin with the neighbour's AS");
        }
        let policy = from.import.as_ref().ok_or("the neighbour has no import policy")?;
        let attributes = self.attributes(session.is_external, path);
        policy
            .permit(prefix, self.name, attributes, &path.traits)
            .ok_or("the import policy denies it")
    }

    pub fn imported(self, path: &Path, term: Alteration<'_>) -> Path {
        let mut path =
            Path { distance: term.distance(), tag: term.tag().unwrap_or(0), ..path.clone() };
        term.apply(&mut path.traits);
        path
    }

    /// What the RIB manager is told of an accepted route.
    pub fn attributes(self, is_external: bool, path: &Path) -> Attributes {
        let usual = if is_external { self.config.distance } else { self.config.internal_distance };
        Attributes {
            distance: path.distance.unwrap_or(usual),
            metric: path.traits.med.unwrap_or(0),
            tag: path.tag,
        }
    }

    /// The attributes with which another source's active route enters.
    pub fn originate(self, prefix: IpNet, source: &Source, metric: u32, tag: u32) -> Path {
        let is_network = self.config.networks.contains(&prefix);
        let mut path =
            Path { tag, ..Path::new(if is_network { Origin::Igp } else { Origin::Incomplete }) };
        let route = Attributes { distance: 0, metric, tag };
        if let Some(rule) = self.config.redistribute.get(source)
            && let Some(term) = rule.policy.permit(prefix, source, route, &path.traits)
        {
            path.traits.med = Some(rule.metric).filter(|&metric| metric > 0);
            path.tag = term.tag().or(rule.tag).unwrap_or(tag);
            term.apply(&mut path.traits);
        }
        path
    }

    /// The term that lets a route out to a neighbour, or why it is not told.
    pub fn release(
        self,
        (address, to): (IpAddr, &'a Neighbor),
        prefix: IpNet,
        Advert { path, source, from }: Advert<'_>,
    ) -> Result<Alteration<'a>, &'static str> {
        let policy = to.export.as_ref().ok_or("the neighbour has no export policy")?;
        if let Some(from) = from {
            let has = |community| path.traits.communities.contains(&community);
            let is_from_client =
                || self.config.neighbors.get(&from.address).is_some_and(|it| it.is_client);
            if from.address == address || path.next_hop == address {
                return Err("the route leads through it");
            } else if !from.is_external
                && !to.session.is_external
                && !to.is_client
                && !is_from_client()
            {
                return Err("the route is internal, and neither neighbour is a client");
            } else if has(Community::NO_ADVERTISE)
                || to.session.is_external
                    && (has(Community::NO_EXPORT) || has(Community::NO_EXPORT_SUBCONFED))
            {
                return Err("a community forbids it");
            }
        }
        let attributes = self.attributes(from.is_none_or(|it| it.is_external), path);
        policy.permit(prefix, source, attributes, &path.traits).ok_or("the export policy denies it")
    }

    /// The attributes as the neighbour gets them. `None` if the next hop has to be our own address
    /// in the prefix's family, and there is none.
    pub fn exported(
        self,
        to: &Neighbor,
        own_address: Option<IpAddr>,
        Advert { path, from, .. }: Advert<'_>,
        term: Alteration<'_>,
    ) -> Option<Path> {
        let mut path = Path { distance: None, tag: 0, ..path.clone() };
        let is_external = to.session.is_external;
        // RFC 4271 §5.1.4: a MED goes no further than the next AS.
        path.traits.med.take_if(|_| is_external && from.is_some());
        term.apply(&mut path.traits);
        let reflected = from.filter(|from| !from.is_external && !is_external);
        if is_external {
            path.traits.as_path = path.traits.as_path.prepended(&[self.config.autonomous_system]);
            path.traits.local_preference = bgp::PathTraits::default().local_preference;
            path.originator = None;
            path.edit_extras(|it| it.clusters = Box::default());
        } else if let Some(from) = reflected {
            path.originator.get_or_insert(from.router_id);
            path.edit_extras(|it| {
                it.clusters = [&[self.config.cluster_id], &it.clusters[..]].concat().into()
            });
        }
        // RFC 4456 §10: a reflector leaves the next hop alone.
        let wants_self = to.next_hop_self && reflected.is_none();
        if is_external || from.is_none() || wants_self || is_link_local(path.next_hop) {
            path.next_hop = own_address?;
        }
        Some(path)
    }
}
