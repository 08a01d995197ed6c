//! Datagrams to the service. Their TTL tells how many switches they passed.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::Duration;

use anyhow::Result;
use routerd_lab::wait_until;
use socket2::{Domain, Protocol, Socket, Type};

use crate::rig::{PATIENCE, Rig, SERVICE};

const GAP: Duration = Duration::from_millis(5);
const TTL: u8 = 20;
/// Of each host, for a split to have something to choose by. Open vSwitch ignores UDP ports.
const ADDRESSES: u8 = 40;

#[derive(Debug, PartialEq)]
pub struct Seen {
    /// The lengths of the paths from `hu`, and from `hv`.
    pub lengths: [BTreeSet<u8>; 2],
    pub lost: usize,
}

impl Seen {
    pub fn lossless(from_u: &[u8], from_v: &[u8]) -> Self {
        Self { lengths: [from_u, from_v].map(|lengths| lengths.iter().copied().collect()), lost: 0 }
    }
}

/// What reaches `hd` from before `work` until after it.
pub fn during(rig: &Rig, work: impl FnOnce() -> Result<()>) -> Result<Seen> {
    let open = || Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP));
    let (mut receiver, _listener) =
        (rig.lab["hd"].enter(open)??, rig.lab["hd"].enter(|| UdpSocket::bind("0.0.0.0:9"))??);
    receiver.set_nonblocking(true)?;
    let mut senders = Vec::new();
    for n in 0..2 * ADDRESSES {
        let (host, address) =
            (["hu", "hv"][usize::from(n % 2)], Ipv4Addr::new(10, 1, n % 2, 130 + n));
        senders.push(rig.lab[host].enter(|| UdpSocket::bind((address, 0)))??);
        senders[senders.len() - 1].set_ttl(TTL.into())?;
    }
    let (mut seen, is_done) = (Seen::lossless(&[], &[]), AtomicBool::new(false));
    let mut round = |senders: &[UdpSocket]| {
        seen.lost +=
            senders.iter().filter(|sender| sender.send_to(b"x", (SERVICE, 9)).is_ok()).count();
        sleep(GAP);
        let mut packet = [0; 64];
        while receiver.read(&mut packet).is_ok() {
            seen.lengths[usize::from(packet[14])].insert(TTL - packet[8]);
            seen.lost -= 1;
        }
        seen.lost
    };
    round(&senders[..2]);
    scope(|scope| {
        scope.spawn(|| {
            senders
                .chunks(2)
                .cycle()
                .take(60_000)
                .take_while(|_| !is_done.load(Relaxed))
                .for_each(|it| _ = round(it))
        });
        let outcome = work();
        is_done.store(true, Relaxed);
        outcome
    })?;
    round(&senders[..2]);
    _ = wait_until("the last packets", PATIENCE / 30, || round(&[]) == 0);
    Ok(seen)
}
