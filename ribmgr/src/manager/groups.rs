//! The distinct next-hop sets, each stored and resolved once for all the routes that share it.

use std::net::IpAddr;
use std::ops::{Index, IndexMut};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;
use rustc_hash::FxHashMap;

use crate::{Forwarding, GroupId, NextHops};

pub(super) struct Group {
    pub next_hops: NextHops,
    /// `None` while no next hop is usable.
    pub forwarding: Option<Forwarding>,
    /// Its only gateway. It is kept while the group is unusable, since RIBouts still hold it.
    pub gateway: Option<IpAddr>,
    /// The prefixes with a path that uses it: those to select again when it stops being usable.
    pub prefixes: JointPrefixSet<IpNet>,
    /// How many of those paths are active. The data planes know the group while any is.
    pub active: usize,
    /// For how many of those each other group comes second.
    pub runners_up: FxHashMap<GroupId, usize>,
}

#[derive(Default)]
pub(super) struct Groups {
    by_id: FxHashMap<GroupId, Group>,
    ids: FxHashMap<NextHops, GroupId>,
    last_id: u32,
}

impl Groups {
    /// The group with these next hops, and whether it had to be made.
    pub fn intern(&mut self, next_hops: &NextHops) -> (GroupId, bool) {
        if let Some(&id) = self.ids.get(next_hops) {
            return (id, false);
        }
        let id = loop {
            self.last_id = self.last_id.wrapping_add(1);
            if !self.by_id.contains_key(&GroupId(self.last_id)) {
                break GroupId(self.last_id);
            }
        };
        let prefixes = JointPrefixSet::new();
        let group = Group {
            next_hops: next_hops.clone(),
            forwarding: None,
            gateway: None,
            prefixes,
            active: 0,
            runners_up: FxHashMap::default(),
        };
        self.by_id.insert(id, group);
        self.ids.insert(next_hops.clone(), id);
        (id, true)
    }

    /// Forgets the group if no path uses it, and returns its next hops then.
    pub fn remove_if_unused(&mut self, id: GroupId) -> Option<NextHops> {
        self.by_id.get(&id).filter(|group| group.prefixes.is_empty())?;
        let group = self.by_id.remove(&id)?;
        self.ids.remove(&group.next_hops);
        Some(group.next_hops)
    }

    pub fn get(&self, id: GroupId) -> Option<&Group> {
        self.by_id.get(&id)
    }

    pub fn ids(&self) -> impl Iterator<Item = GroupId> {
        self.by_id.keys().copied()
    }
}

/// A group outlives every path that names it.
impl Index<GroupId> for Groups {
    type Output = Group;

    fn index(&self, id: GroupId) -> &Group {
        &self.by_id[&id]
    }
}

impl IndexMut<GroupId> for Groups {
    fn index_mut(&mut self, id: GroupId) -> &mut Group {
        self.by_id.get_mut(&id).expect("a group outlives its paths")
    }
}
