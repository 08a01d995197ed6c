//! The AF_XDP worker's parse, lookup and rewrite, on frames in memory.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use routerd_fastpath::{BATCH, InMemory};

use crate::Settings;
use crate::lookup::{ADDRESSES, router};
use crate::prefixes::{Prefixes, covered_addresses};
use crate::report::{Bound, Comparison, millions_a_second};

/// The frames of a receive ring, which are used in turn.
const RING: usize = 1024;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Frame([u8; 64]);

/// Where a family's header has what the benchmark writes, from the start of the frame.
struct Layout {
    family: &'static str,
    /// From the EtherType on.
    start: &'static [u8],
    hop_limit: usize,
    destination: usize,
}

const IPV4: Layout =
    Layout { family: "IPv4", start: &[0x08, 0, 0x45, 0, 0, 46], hop_limit: 22, destination: 30 };
const IPV6: Layout = Layout {
    family: "IPv6",
    start: &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 10],
    hop_limit: 21,
    destination: 38,
};

/// By the length of an address.
const fn layout<const N: usize>() -> Layout {
    if N == 4 { IPV4 } else { IPV6 }
}

pub fn run(settings: &Settings, prefixes: &Prefixes) -> Result<Vec<Comparison>> {
    let mut router = router(prefixes)?;
    let (mut ipv4, mut ipv6) = (Vec::new(), Vec::new());
    for table in [&prefixes.ipv4, &prefixes.ipv6] {
        covered_addresses(table).take(ADDRESSES).for_each(|address| match address {
            IpAddr::V4(address) => ipv4.push(address.octets()),
            IpAddr::V6(address) => ipv6.push(address.octets()),
        });
    }
    Ok(vec![
        measure(settings, &mut router, &ipv4)?.with_target("routerd", None, Bound::AtLeast(50.0)),
        measure(settings, &mut router, &ipv6)?,
    ])
}

fn measure<const N: usize>(
    settings: &Settings,
    router: &mut InMemory,
    destinations: &[[u8; N]],
) -> Result<Comparison> {
    let Layout { family, start, .. } = layout::<N>();
    let mut template = Frame([0; 64]);
    template.0[12..][..start.len()].copy_from_slice(start);
    let mut ring = vec![template; RING];
    let mut frames: Vec<&mut [u8]> = ring.iter_mut().map(|frame| &mut frame.0[..]).collect();

    let mut sample = || {
        let mut lost = false;
        let rate = millions_a_second(settings.duration, || {
            // Not captured, so that the offsets are constants and writing the frames costs little.
            let layout = layout::<N>();
            for (number, destinations) in destinations.chunks_exact(BATCH).enumerate() {
                let frames = &mut frames[number * BATCH % RING..][..BATCH];
                for (frame, destination) in frames.iter_mut().zip(destinations) {
                    let header = &mut frame[..layout.destination + N];
                    header[layout.destination..].copy_from_slice(destination);
                    header[layout.hop_limit] = 64;
                }
                let mut ports = [None; BATCH];
                router.route(frames, &mut ports);
                lost |= ports.iter().fold(false, |lost, port| lost | port.is_none());
            }
            destinations.len()
        });
        ensure!(!lost, "a frame was not forwarded");
        Ok(rate)
    };
    let title = format!("Worker pipeline, {family} to random covered addresses, one core");
    let comparison =
        Comparison::measure(&title, "Mpps", settings.rounds, &mut [("routerd", &mut sample)])?;
    Ok(comparison.with_note("Includes writing each frame's destination; no system calls or rings."))
}
