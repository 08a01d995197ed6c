//! Routes a batch of frames: parse, look up, rewrite.
//!
//! The XDP program has passed every exception to the kernel already, so this checks only what its
//! own steps rely on and what may have changed while the frame was queued.

use std::sync::Arc;

use super::rewrites::{Rewrite, Rewrites};
use crate::tables::Memory;
use crate::tables::layout::{Family, Fixed};
use crate::tables::lookup::{BATCH, Flow, Ipv4Lookup, find_ipv6_groups, find_link, only_link};

const ETHERNET: usize = 14;
const TCP: u8 = 6;
const UDP: u8 = 17;
/// IPv6's protocol number, which stands for IPv4's fragments too: later ones carry no ports.
const FRAGMENT: u8 = 44;

pub(crate) struct Pipeline {
    memory: Arc<Memory>,
    /// By family.
    rewrites: [Box<Rewrites>; 2],
    /// Of the next hops, when the rewrites were last forgotten.
    generation: u64,
}

impl Pipeline {
    pub fn new(memory: Arc<Memory>) -> Pipeline {
        Pipeline { memory, rewrites: [Rewrites::new(), Rewrites::new()], generation: 0 }
    }

    /// Rewrites up to [`BATCH`] frames for their next hops and gives each one's egress port. A
    /// frame that cannot be forwarded is left as it is, with no port.
    pub fn route(&mut self, frames: &mut [&mut [u8]], ports: &mut [Option<u8>]) {
        let (memory, [ipv4, ipv6]) = (&*self.memory, &mut self.rewrites);
        let (_reading, generation) = (memory.read(), memory.generation());
        if std::mem::replace(&mut self.generation, generation) != generation {
            ipv4.forget();
            ipv6.forget();
        }
        let count = frames.len().min(ports.len()).min(BATCH);
        let (frames, ports) = (&mut frames[..count], &mut ports[..count]);
        if route_ipv4(memory, ipv4, frames, ports) < count {
            route_ipv6(memory, ipv6, frames, ports);
        }
    }
}

/// Returns how many of the frames were IPv4.
#[inline(never)]
fn route_ipv4(
    memory: &Memory,
    rewrites: &mut Rewrites,
    frames: &mut [&mut [u8]],
    ports: &mut [Option<u8>],
) -> usize {
    let mut lookups = [None; BATCH];
    for (lookup, frame) in lookups.iter_mut().zip(&*frames) {
        *lookup =
            Ipv4::packet(frame).map(|packet| Ipv4Lookup::begin(memory, Ipv4::destination(packet)));
    }
    let mut others = 0;
    for ((port, frame), lookup) in ports.iter_mut().zip(&mut *frames).zip(&lookups) {
        *port = match lookup {
            Some(lookup) => {
                forward::<Ipv4>(memory, rewrites, frame, |address| lookup.finish(memory, address))
            }
            None => {
                others += 1;
                None
            }
        };
    }
    frames.len() - others
}

#[inline(never)]
fn route_ipv6(
    memory: &Memory,
    rewrites: &mut Rewrites,
    frames: &mut [&mut [u8]],
    ports: &mut [Option<u8>],
) {
    let (mut destinations, mut places, mut count) = ([0; BATCH], [0; BATCH], 0);
    for (place, frame) in frames.iter().enumerate() {
        if let Some(packet) = Ipv6::packet(frame) {
            destinations[count % BATCH] = Ipv6::destination(packet);
            places[count % BATCH] = place as u8;
            count += 1;
        }
    }
    let mut groups = [0; BATCH];
    find_ipv6_groups(memory, &destinations[..count], &mut groups[..count]);
    for (&place, &group) in places[..count].iter().zip(&groups) {
        ports[usize::from(place)] =
            forward::<Ipv6>(memory, rewrites, frames[usize::from(place)], |_| group);
    }
}

#[inline(always)]
fn forward<H: Header>(
    memory: &Memory,
    rewrites: &mut Rewrites,
    frame: &mut [u8],
    group: impl FnOnce(H::Address) -> u16,
) -> Option<u8> {
    let (ethernet, packet) = frame.split_first_chunk_mut::<ETHERNET>()?;
    if packet.len() < H::LENGTH || packet[H::HOP_LIMIT] <= 1 {
        return None;
    }
    let group = group(H::destination(packet));
    let mut rewrite = rewrites.get(group);
    let found;
    if !rewrite.takes(H::total_length(packet)) {
        found = find_rewrite::<H>(memory.fixed(), rewrites, group, packet)?;
        rewrite = &found;
    }
    ethernet[..12].copy_from_slice(&rewrite.macs);
    H::count_hop(packet);
    Some(rewrite.port)
}

#[cold]
#[inline(never)]
fn find_rewrite<H: Header>(
    fixed: &Fixed,
    rewrites: &mut Rewrites,
    group: u16,
    packet: &[u8],
) -> Option<Rewrite> {
    let only = only_link(fixed, group);
    let link = only.unwrap_or_else(|| {
        find_link(fixed, group, H::destination(packet).into(), || H::flow(packet))
    });
    let rewrite = Rewrite::of(fixed, link, H::FAMILY);
    if only.is_some() {
        rewrites.note(group, rewrite);
    }
    rewrite.takes(H::total_length(packet)).then_some(rewrite)
}

/// An IP header. Every `packet` holds at least `LENGTH` bytes.
trait Header {
    type Address: Copy + Into<u128>;
    const FAMILY: Family;
    const ETHERTYPE: [u8; 2];
    const LENGTH: usize;
    const HOP_LIMIT: usize;

    fn source(packet: &[u8]) -> Self::Address;
    fn destination(packet: &[u8]) -> Self::Address;
    fn total_length(packet: &[u8]) -> usize;
    fn protocol(packet: &[u8]) -> u8;
    fn count_hop(packet: &mut [u8]);

    /// The packet in a frame, if it is of this family.
    #[inline]
    fn packet(frame: &[u8]) -> Option<&[u8]> {
        let is_ours =
            frame.len() >= ETHERNET + Self::LENGTH && frame[12..ETHERNET] == Self::ETHERTYPE;
        is_ours.then(|| &frame[ETHERNET..])
    }

    fn flow(packet: &[u8]) -> Flow {
        let protocol = Self::protocol(packet);
        let end = Self::total_length(packet).min(packet.len());
        let has_ports = matches!(protocol, TCP | UDP) && end >= Self::LENGTH + 4;
        Flow {
            source: Self::source(packet).into(),
            destination: Self::destination(packet).into(),
            protocol,
            ports: if has_ports { u32::from_le_bytes(field(packet, Self::LENGTH)) } else { 0 },
        }
    }
}

#[inline]
fn field<const N: usize>(packet: &[u8], offset: usize) -> [u8; N] {
    packet.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

struct Ipv4;

impl Header for Ipv4 {
    type Address = u32;
    const FAMILY: Family = Family::Ipv4;
    const ETHERTYPE: [u8; 2] = [0x08, 0x00];
    const LENGTH: usize = 20;
    const HOP_LIMIT: usize = 8;

    fn source(packet: &[u8]) -> u32 {
        u32::from_le_bytes(field(packet, 12))
    }

    fn destination(packet: &[u8]) -> u32 {
        u32::from_le_bytes(field(packet, 16))
    }

    fn total_length(packet: &[u8]) -> usize {
        u16::from_be_bytes(field(packet, 2)).into()
    }

    fn protocol(packet: &[u8]) -> u8 {
        if u16::from_be_bytes(field(packet, 6)) & 0x3fff == 0 { packet[9] } else { FRAGMENT }
    }

    /// RFC 1624, rounding as the kernel does.
    fn count_hop(packet: &mut [u8]) {
        packet[Self::HOP_LIMIT] -= 1;
        let sum = u32::from(u16::from_le_bytes(field(packet, 10))) + 1;
        let checksum = (sum + u32::from(sum >= 0xffff)) as u16;
        packet[10..12].copy_from_slice(&checksum.to_le_bytes());
    }
}

struct Ipv6;

impl Header for Ipv6 {
    type Address = u128;
    const FAMILY: Family = Family::Ipv6;
    const ETHERTYPE: [u8; 2] = [0x86, 0xdd];
    const LENGTH: usize = 40;
    const HOP_LIMIT: usize = 7;

    fn source(packet: &[u8]) -> u128 {
        u128::from_le_bytes(field(packet, 8))
    }

    fn destination(packet: &[u8]) -> u128 {
        u128::from_le_bytes(field(packet, 24))
    }

    fn total_length(packet: &[u8]) -> usize {
        Self::LENGTH + usize::from(u16::from_be_bytes(field(packet, 4)))
    }

    fn protocol(packet: &[u8]) -> u8 {
        packet[6]
    }

    fn count_hop(packet: &mut [u8]) {
        packet[Self::HOP_LIMIT] -= 1;
    }
}
