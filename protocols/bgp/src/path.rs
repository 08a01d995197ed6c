//! A route's attributes, stored once for all the routes that have the same.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use routerd_config::bgp::{Community, PathTraits};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    Igp,
    Egp,
    Incomplete,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    pub traits: PathTraits,
    pub next_hop: IpAddr,
    pub(crate) origin: Origin,
    /// RFC 4456.
    pub(crate) originator: Option<Ipv4Addr>,
    pub(crate) is_atomic_aggregate: bool,
    /// Absent while they are all empty.
    pub(crate) extras: Option<Box<Extras>>,
    /// These two are an import policy's, and never leave the router.
    pub(crate) distance: Option<u8>,
    pub(crate) tag: u32,
}

/// The attributes that most paths lack.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Extras {
    pub clusters: Box<[Ipv4Addr]>,
    pub aggregator: Option<(u32, Ipv4Addr)>,
    /// Optional transitive attributes that we only pass on, encoded and in order of type.
    pub unknown: Box<[u8]>,
}

impl Path {
    pub(crate) fn extras(&self) -> &Extras {
        static NONE: LazyLock<Extras> = LazyLock::new(Extras::default);
        self.extras.as_deref().unwrap_or(&NONE)
    }

    pub(crate) fn edit_extras(&mut self, edit: impl FnOnce(&mut Extras)) {
        let mut extras = self.extras.take().map(|it| *it).unwrap_or_default();
        edit(&mut extras);
        self.extras = (extras != Extras::default()).then(|| extras.into());
    }

    pub(crate) fn new(origin: Origin) -> Self {
        Self {
            traits: PathTraits::default(),
            next_hop: Ipv4Addr::UNSPECIFIED.into(),
            origin,
            originator: None,
            is_atomic_aggregate: false,
            extras: None,
            distance: None,
            tag: 0,
        }
    }
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// Neighbours choose the contents, so the hash is a keyed one. Nothing depends on its order.
#[derive(Default)]
pub(crate) struct Paths {
    all: HashSet<Rc<Path>>,
    /// Many paths have the same.
    communities: HashSet<Arc<[Community]>>,
    sweep_at: usize,
}

impl Paths {
    pub fn share(&mut self, mut path: Path) -> Rc<Path> {
        if let Some(known) = self.all.get(&path) {
            return known.clone();
        }
        if self.all.len() >= self.sweep_at {
            self.sweep();
        }
        match self.communities.get(&path.traits.communities) {
            Some(known) => path.traits.communities = known.clone(),
            None => _ = self.communities.insert(path.traits.communities.clone()),
        }
        let path = Rc::new(path);
        self.all.insert(path.clone());
        path
    }

    /// Drops those that no route has.
    pub fn sweep(&mut self) {
        self.all.retain(|path| Rc::strong_count(path) > 1);
        self.communities.retain(|list| Arc::strong_count(list) > 1);
        self.sweep_at = 1024.max(2 * self.all.len());
        self.all.shrink_to(self.sweep_at);
    }
}
