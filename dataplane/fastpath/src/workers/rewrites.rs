//! A worker's own notes of how each group's frames leave, which spare it four dependent reads.

use std::sync::atomic::Ordering::Relaxed;

use crate::tables::layout::{Family, Fixed, Link, MAX_GROUPS};
use crate::verdict::Verdict;

/// The default takes no packet.
#[derive(Clone, Copy, Default)]
#[repr(C, align(16))]
pub(super) struct Rewrite {
    /// The destination and the source.
    pub macs: [u8; 12],
    mtu: u16,
    pub port: u8,
}

impl Rewrite {
    pub fn of(fixed: &Fixed, link: Link, family: Family) -> Rewrite {
        if !link.is(Verdict::Forward) {
            return Rewrite::default();
        }
        let port = &fixed.ports[usize::from(link.port())];
        let both = u128::from(link.mac()) | u128::from(port.mac.load(Relaxed)) << 48;
        Rewrite {
            macs: std::array::from_fn(|place| both.to_le_bytes()[place]),
            mtu: port.mtu[family as usize].load(Relaxed).try_into().unwrap_or(u16::MAX),
            port: link.port(),
        }
    }

    /// Whether a packet's length is from one up to the MTU.
    #[inline]
    pub fn takes(&self, length: usize) -> bool {
        length.wrapping_sub(1) < self.mtu.into()
    }
}

/// Those of one family, for the groups that send every packet alike.
pub(super) struct Rewrites {
    by_group: [Rewrite; MAX_GROUPS],
    noted: Vec<u16>,
}

impl Rewrites {
    pub fn new() -> Box<Rewrites> {
        let by_group = [Rewrite::default(); MAX_GROUPS];
        Box::new(Rewrites { by_group, noted: Vec::with_capacity(MAX_GROUPS) })
    }

    #[inline]
    pub fn get(&self, group: u16) -> &Rewrite {
        &self.by_group[usize::from(group) % MAX_GROUPS]
    }

    pub fn note(&mut self, group: u16, rewrite: Rewrite) {
        if self.get(group).mtu == 0 && rewrite.mtu != 0 {
            self.by_group[usize::from(group) % MAX_GROUPS] = rewrite;
            self.noted.push(group);
        }
    }

    pub fn forget(&mut self) {
        for group in self.noted.drain(..) {
            self.by_group[usize::from(group) % MAX_GROUPS] = Rewrite::default();
        }
    }
}
