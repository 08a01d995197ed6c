//! The RIB manager: offers in, and at each commit the changes to the FIB and the RIBouts out.
//!
//! What it holds after a commit is a function of the current offers, interfaces and config alone.

mod commit;
mod groups;
mod preemption;
mod resolver;
mod standby;
mod table;
mod view;
mod watches;

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use routerd_config::{Attributes, RibConfig, Source};
use rustc_hash::{FxHashMap, FxHashSet};

pub use self::commit::Change;
use self::groups::Groups;
pub use self::resolver::Resolution;
use self::resolver::{Inputs, Resolver};
pub use self::standby::LARGE_GROUP;
use self::table::{Path, Table};
pub use self::view::{ActiveRoute, RouteView, Status};
use self::watches::Watches;
use crate::claims::Claims;
use crate::{Claim, GroupId, Hop, Interfaces, NextHop, NextHops, Offer, OfferBatch};

pub struct Rib {
    config: RibConfig,
    interfaces: Interfaces,
    own_addresses: FxHashSet<IpAddr>,
    /// Each source and how many paths it has. Paths name their source by its place here.
    sources: Vec<(Source, usize)>,
    table: Table,
    groups: Groups,
    resolver: Resolver,
    /// Of every large group.
    standbys: FxHashMap<GroupId, Option<Hop>>,
    claims: Claims,
    watches: Watches,
    pending: Pending,
}

/// What the next commit has to look at.
#[derive(Default)]
struct Pending {
    config: Option<RibConfig>,
    prefixes: Vec<IpNet>,
    claims: BTreeMap<(Source, IpNet), Claim>,
    new_groups: Vec<GroupId>,
    interfaces_changed: bool,
}

impl Rib {
    pub fn new(config: RibConfig) -> Self {
        Self {
            config,
            interfaces: Interfaces::default(),
            own_addresses: FxHashSet::default(),
            sources: Vec::new(),
            table: Table::default(),
            groups: Groups::default(),
            resolver: Resolver::default(),
            standbys: FxHashMap::default(),
            claims: Claims::default(),
            watches: Watches::default(),
            pending: Pending::default(),
        }
    }

    pub fn configure(&mut self, config: RibConfig) {
        self.pending.config = Some(config);
    }

    /// Takes the interfaces as they are now, and with them the `connected` routes.
    pub fn set_interfaces(&mut self, interfaces: Interfaces) {
        let (old, new) = (connected_routes(&self.interfaces), connected_routes(&interfaces));
        let mut batch = OfferBatch::default();
        old.keys()
            .filter(|subnet| !new.contains_key(subnet))
            .for_each(|&gone| batch.push(gone, &[]));
        new.iter().for_each(|(&subnet, offers)| batch.push(subnet, offers));
        self.offer(&Source::connected(), &batch);
        let addresses = interfaces.iter().flat_map(|interface| &interface.addresses);
        self.own_addresses = addresses.map(|address| address.local).collect();
        self.interfaces = interfaces;
        self.pending.interfaces_changed = true;
    }

    pub fn offer(&mut self, source: &Source, batch: &OfferBatch) {
        let source = self.source_id(source);
        let (mut offered, mut scratch) = (Vec::new(), Vec::new());
        for (offers, prefixes) in batch.runs() {
            offered.clear();
            for offer in offers {
                offered.push(Path::new(source, offer.attributes, self.group_id(&offer.next_hops)));
            }
            for prefix in prefixes {
                self.replace_paths(prefix.trunc(), source, &offered, &mut scratch);
            }
        }
    }

    /// Marks the source's routes stale. They stay in use until [`Self::drop_stale`], and offering
    /// one again makes it fresh.
    pub fn mark_stale(&mut self, source: &Source) {
        self.watches.forget(source);
        self.for_each_path_of(source, |_, path| path.set(Path::STALE, true));
    }

    pub fn drop_stale(&mut self, source: &Source) {
        let mut dropped = Vec::new();
        self.for_each_path_of(source, |prefix, path| {
            if path.is(Path::STALE) {
                path.set(Path::WITHDRAWN, true);
                dropped.push(prefix);
            }
        });
        self.pending.prefixes.append(&mut dropped);
    }

    fn for_each_path_of(&mut self, source: &Source, mut visit: impl FnMut(IpNet, &mut Path)) {
        let source = self.source_id(source);
        if self.sources[usize::from(source)].1 > 0 {
            self.table.for_each_path(|prefix, path| {
                if path.source == source {
                    visit(prefix, path);
                }
            });
        }
    }

    fn replace_paths(
        &mut self,
        prefix: IpNet,
        source: u16,
        offered: &[Path],
        paths: &mut Vec<Path>,
    ) {
        paths.clear();
        paths.extend(self.table.paths(prefix));
        let mut changed = false;
        for path in paths.iter_mut().filter(|path| path.source == source) {
            let withdrawn = !offered.iter().any(|offer| offer.same_offer(path));
            changed |= withdrawn != path.is(Path::WITHDRAWN);
            path.set(Path::WITHDRAWN, withdrawn);
            path.set(Path::STALE, false);
        }
        for offer in offered {
            if let Err(place) =
                paths.binary_search_by(|path| self.rank(path).cmp(&self.rank(offer)))
            {
                paths.insert(place, *offer);
                self.groups[offer.group].prefixes.insert(prefix);
                self.sources[usize::from(source)].1 += 1;
                changed = true;
            }
        }
        self.table.store(prefix, paths);
        if changed {
            self.pending.prefixes.push(prefix);
        }
    }

    /// P1: distance, then the source's name. The rest orders one source's alternatives.
    fn rank(&self, path: &Path) -> (u8, &Source, Attributes, &NextHops) {
        let attributes = path.attributes();
        (attributes.distance, self.source_of(path), attributes, &self.groups[path.group].next_hops)
    }

    fn inputs(&self) -> Inputs<'_> {
        Inputs {
            table: &self.table,
            groups: &self.groups,
            interfaces: &self.interfaces,
            own_addresses: &self.own_addresses,
            via_default: self.config.resolve_via_default,
            failed: None,
        }
    }

    fn source_of(&self, path: &Path) -> &Source {
        &self.sources[usize::from(path.source)].0
    }

    fn source_id(&mut self, source: &Source) -> u16 {
        let place =
            self.sources.iter().position(|(known, _)| known == source).unwrap_or_else(|| {
                let vacant = self.sources.iter().position(|(_, paths)| *paths == 0);
                let place = vacant.unwrap_or(self.sources.len());
                self.sources
                    .splice(place..place + usize::from(vacant.is_some()), [(source.clone(), 0)]);
                place
            });
        // The config limits the number of instances far below this.
        place as u16
    }

    fn group_id(&mut self, next_hops: &NextHops) -> GroupId {
        let (id, is_new) = self.groups.intern(next_hops);
        if is_new {
            self.resolver.track(next_hops);
            self.pending.new_groups.push(id);
        }
        id
    }
}

/// A subnet that several interfaces share has an offer for each, so it survives the loss of one.
fn connected_routes(interfaces: &Interfaces) -> BTreeMap<IpNet, Vec<Offer>> {
    let mut routes: BTreeMap<IpNet, Vec<Offer>> = BTreeMap::new();
    for interface in interfaces.iter() {
        let hop = NextHop::OnLink(Hop { gateway: None, ifindex: interface.index });
        let attributes = Attributes { distance: 0, metric: 0, tag: 0 };
        let offer = Offer { attributes, next_hops: [hop].into_iter().collect() };
        for address in interface.addresses.iter().filter(|address| address.is_routable()) {
            routes.entry(address.subnet).or_default().push(offer.clone());
        }
    }
    routes
}
