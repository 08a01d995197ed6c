//! One worker's loop: receive a batch, route it, send it, and sleep when nothing comes.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};
use std::{array, io};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::EventFd;

use super::pipeline::Pipeline;
use super::socket::{Frame, Sockets};
use super::switching::Switching;
use crate::tables::Memory;
use crate::tables::layout::MAX_PORTS;
use crate::tables::lookup::BATCH;
use crate::verdict::Verdict;

/// Falling asleep and waking cost about this much, so it is worth waiting as long for more.
const SPIN: Duration = Duration::from_micros(20);
/// Rounds between two readings of the kernel's drop counters, which cost a system call.
const ROUNDS_PER_READING: u32 = 256;
/// What one system call sends in copy mode, where the kernel does not let that be raised.
const FRAMES_PER_CALL: usize = 32;
/// A batch of the longest packets that the XDP program hands over.
const MAX_FRAMES: usize = BATCH * 16;

/// Tells the workers to end.
pub(super) struct Stop {
    requested: AtomicBool,
    waker: EventFd,
}

impl Stop {
    pub fn new() -> io::Result<Stop> {
        Ok(Stop { requested: AtomicBool::new(false), waker: EventFd::new()? })
    }

    pub fn request(&self) -> io::Result<()> {
        self.requested.store(true, Relaxed);
        self.waker.write(1)?;
        Ok(())
    }
}

/// A worker's packets by verdict, on cache lines of their own.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Counters(pub [AtomicU64; Verdict::ALL.len()]);

impl Counters {
    /// Only the worker writes, so this needs no locked instruction.
    pub fn add(&self, verdict: Verdict, count: u64) {
        let counter = &self.0[verdict as usize];
        counter.store(counter.load(Relaxed) + count, Relaxed);
    }
}

pub(super) struct Worker {
    sockets: Sockets,
    /// The socket that sends on each port.
    egress: [Option<u16>; MAX_PORTS],
    switching: Option<Switching>,
    pipeline: Pipeline,
    counters: Arc<Counters>,
    received: Vec<Frame>,
    /// By socket.
    outgoing: Vec<Vec<Frame>>,
    /// Copies of the sockets' descriptors, which can be polled while the sockets are in use.
    pollable: Vec<OwnedFd>,
}

impl Worker {
    /// `ports` are those of the sockets, in their order.
    pub fn new(
        sockets: Sockets,
        ports: &[u8],
        switching: Option<Switching>,
        memory: Arc<Memory>,
        counters: Arc<Counters>,
    ) -> io::Result<Worker> {
        let first_socket = |port| ports.iter().position(|&other| usize::from(other) == port);
        Ok(Worker {
            egress: array::from_fn(|port| first_socket(port).map(|socket| socket as u16)),
            received: Vec::with_capacity(MAX_FRAMES),
            outgoing: ports.iter().map(|_| Vec::with_capacity(MAX_FRAMES)).collect(),
            pollable: (0..sockets.len())
                .map(|socket| sockets.fd(socket).try_clone_to_owned())
                .collect::<Result<_, _>>()?,
            sockets,
            switching,
            pipeline: Pipeline::new(memory),
            counters,
        })
    }

    pub fn run(mut self, stop: &Stop) {
        let pollable = std::mem::take(&mut self.pollable);
        let fds = pollable.iter().map(AsFd::as_fd).chain([stop.waker.as_fd()]);
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let mut idle_since = None;
        let mut rounds = 0;
        while !stop.requested.load(Relaxed) {
            let Round { received, unsent } = self.round();
            if received {
                idle_since = None;
                rounds += 1;
            }
            let sleepy = !received && idle_since.get_or_insert_with(Instant::now).elapsed() > SPIN;
            if rounds >= ROUNDS_PER_READING || (sleepy && rounds > 1) {
                self.counters.0[Verdict::RxFull as usize].store(self.sockets.overruns(), Relaxed);
                rounds = 0;
            }
            if sleepy {
                // A signal only ends the sleep early.
                let _ =
                    poll(&mut fds, if unsent { PollTimeout::from(1u8) } else { PollTimeout::NONE });
            }
        }
        // No more is coming; send on what is queued.
        for _ in 0..ROUNDS_PER_READING {
            if !self.round().received {
                break;
            }
        }
    }

    fn round(&mut self) -> Round {
        let mut round = Round { received: false, unsent: false };
        for socket in 0..self.sockets.len() {
            self.sockets.receive(socket, &mut self.received);
            if !self.received.is_empty() {
                round.received = true;
                if let Some(switching) = &mut self.switching {
                    switching.take_marked(
                        socket,
                        &mut self.sockets,
                        &mut self.received,
                        &mut self.outgoing,
                        &self.counters,
                    );
                }
                self.route_received();
            }
        }
        for (socket, frames) in self.outgoing.iter_mut().enumerate() {
            let calls = frames.len() / FRAMES_PER_CALL + 1;
            self.sockets.send(socket, frames);
            round.unsent |= (0..calls).all(|_| self.sockets.flush(socket));
        }
        (0..self.sockets.len()).for_each(|socket| self.sockets.refill(socket));
        round
    }

    fn route_received(&mut self) {
        let mut heads: [&mut [u8]; BATCH] = array::from_fn(|_| Default::default());
        let mut lengths = [0; BATCH];
        let mut count = 0;
        let packets = self.received.split_inclusive_mut(|frame| !frame.continues());
        for (frames, (head, length)) in packets.zip(heads.iter_mut().zip(&mut lengths)) {
            *length = frames.len();
            *head = self.sockets.bytes(&mut frames[0]);
            count += 1;
        }
        let mut ports = [None; BATCH];
        self.pipeline.route(&mut heads[..count], &mut ports[..count]);

        let mut received = self.received.drain(..);
        for (port, &length) in ports.iter().zip(&lengths[..count]) {
            let frames = received.by_ref().take(length);
            let verdict =
                match port.and_then(|port| self.egress[usize::from(port)]).map(usize::from) {
                    Some(socket)
                        if self.outgoing[socket].len() + length <= self.sockets.room(socket) =>
                    {
                        self.outgoing[socket].extend(frames);
                        Verdict::Forward
                    }
                    socket => {
                        frames.for_each(|frame| self.sockets.discard(frame));
                        if socket.is_some() { Verdict::TxFull } else { Verdict::RouteChanged }
                    }
                };
            self.counters.add(verdict, 1);
        }
    }
}

struct Round {
    received: bool,
    /// The kernel has not yet taken all that is queued.
    unsent: bool,
}
