//! Every offer, by prefix: a trie of list heads over one slab of 20-byte paths.

use ipnet::IpNet;
use routerd_config::Attributes;

use crate::{GroupId, PrefixMap};

/// A place in [`Table::paths`].
type Slot = u32;
const END: Slot = Slot::MAX;

/// One source's offer for one prefix.
#[derive(Clone, Copy)]
pub(super) struct Path {
    pub source: u16,
    pub group: GroupId,
    metric: u32,
    tag: u32,
    distance: u8,
    flags: u8,
    next: Slot,
}

impl Path {
    /// It won at the last commit.
    pub const ACTIVE: u8 = 1;
    /// Its source has restarted and not repeated it yet.
    pub const STALE: u8 = 2;
    /// It stays until the next commit only so that the commit can tell what changed.
    pub const WITHDRAWN: u8 = 4;
    /// It is the next after the active one that has other next hops.
    pub const RUNNER_UP: u8 = 8;

    pub fn new(source: u16, attributes: Attributes, group: GroupId) -> Self {
        let Attributes { distance, metric, tag } = attributes;
        Self { source, group, metric, tag, distance, flags: 0, next: END }
    }

    pub fn attributes(&self) -> Attributes {
        Attributes { distance: self.distance, metric: self.metric, tag: self.tag }
    }

    pub fn is(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn set(&mut self, flag: u8, on: bool) {
        self.flags = if on { self.flags | flag } else { self.flags & !flag };
    }

    pub fn same_offer(&self, other: &Self) -> bool {
        (self.source, self.group, self.attributes())
            == (other.source, other.group, other.attributes())
    }

    /// Whether it takes part in selection. Distance 255 means "never", as on other routers.
    pub fn competes(&self) -> bool {
        !self.is(Self::WITHDRAWN) && self.distance < u8::MAX
    }
}

#[derive(Default)]
pub(super) struct Table {
    heads: PrefixMap<Slot>,
    paths: Vec<Path>,
    free: Vec<Slot>,
}

/// The paths of one prefix, most preferred first.
#[derive(Clone)]
pub(super) struct Paths<'a> {
    slab: &'a [Path],
    at: Slot,
}

impl<'a> Iterator for Paths<'a> {
    type Item = &'a Path;

    fn next(&mut self) -> Option<&'a Path> {
        let path = self.slab.get(self.at as usize)?;
        self.at = path.next;
        Some(path)
    }
}

impl Table {
    pub fn paths(&self, prefix: IpNet) -> Paths<'_> {
        self.list(self.heads.get(&prefix).copied().unwrap_or(END))
    }

    pub fn after(&self, prefix: Option<IpNet>) -> impl Iterator<Item = (IpNet, Paths<'_>)> {
        crate::entries_after(&self.heads, prefix).map(|(prefix, &head)| (prefix, self.list(head)))
    }

    /// The prefixes that contain `prefix`, longest first.
    pub fn covering(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, Paths<'_>)> {
        let covering: Vec<_> = self.heads.cover(&prefix).collect();
        covering.into_iter().rev().map(|(prefix, &head)| (prefix, self.list(head)))
    }

    fn list(&self, head: Slot) -> Paths<'_> {
        Paths { slab: &self.paths, at: head }
    }

    /// Stores the paths of a prefix in place of those that it had, in the order given.
    pub fn store(&mut self, prefix: IpNet, paths: &[Path]) {
        let mut head = END;
        for path in paths.iter().rev() {
            let path = Path { next: head, ..*path };
            head = match self.free.pop() {
                Some(slot) => {
                    self.paths[slot as usize] = path;
                    slot
                }
                None => {
                    self.paths.push(path);
                    (self.paths.len() - 1) as Slot
                }
            };
        }
        let old =
            if head == END { self.heads.remove(&prefix) } else { self.heads.insert(prefix, head) };
        let mut slot = old.unwrap_or(END);
        while let Some(path) = self.paths.get(slot as usize) {
            self.free.push(slot);
            slot = path.next;
        }
    }

    pub fn for_each_path(&mut self, mut visit: impl FnMut(IpNet, &mut Path)) {
        for (prefix, &head) in self.heads.iter() {
            let mut slot = head;
            while let Some(path) = self.paths.get_mut(slot as usize) {
                visit(prefix, path);
                slot = path.next;
            }
        }
    }
}
