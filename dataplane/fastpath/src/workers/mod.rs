//! The AF_XDP workers.
//!
//! A worker owns the same queue of every port, so it sends without a lock. With fewer workers than
//! a port has queues, they share its queues out in turn.

pub(crate) mod pipeline;
mod rewrites;
mod socket;
mod switching;
mod worker;

use std::io;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use self::socket::{FRAME_CAPACITY, Options, Sockets};
use self::switching::Switching;
use self::worker::{Counters, Stop, Worker};
use crate::flows::Switchboard;
use crate::program::Program;
use crate::tables::Memory;
use crate::verdict::Counts;

/// The largest MTU whose packets fit one frame, with two VLAN tags and the prefix for flows.
pub(crate) const SINGLE_FRAME_MTU: u32 = FRAME_CAPACITY - 24;

/// What the workers need to know of a port. When it changes, they start afresh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct WorkerPort {
    pub slot: u8,
    pub ifindex: u32,
    pub name: String,
    /// At least one.
    pub queues: u32,
    pub has_flows: bool,
    pub multi_buffer: bool,
}

pub(crate) struct Workers {
    threads: Vec<(JoinHandle<()>, Arc<Counters>)>,
    stop: Arc<Stop>,
    pub zero_copy: bool,
    pub multi_buffer: bool,
}

impl Workers {
    pub fn start(
        ports: &[WorkerPort],
        zero_copy: bool,
        program: &mut Program,
        memory: &Arc<Memory>,
        switchboard: &Arc<Switchboard>,
    ) -> io::Result<Workers> {
        let multi_buffer = ports.iter().any(|port| port.multi_buffer);
        let stop = Arc::new(Stop::new()?);
        let mut workers = Workers { threads: Vec::new(), stop, zero_copy, multi_buffer };
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let count = ports.iter().map(|port| port.queues).fold(cores as u32, u32::min);

        for number in 0..count {
            let queues: Vec<_> = ports
                .iter()
                .flat_map(|port| {
                    (number..port.queues).step_by(count as usize).map(move |queue| (port, queue))
                })
                .collect();
            let names: Vec<_> = queues.iter().map(|(port, queue)| (&*port.name, *queue)).collect();
            let sockets = Sockets::bind(&names, Options { zero_copy, multi_buffer })?;
            for (socket, (port, queue)) in queues.iter().enumerate() {
                program.set_socket(port.slot, *queue, sockets.fd(socket))?;
            }
            let slots: Vec<_> = queues.iter().map(|(port, _)| port.slot).collect();
            let counters = Arc::new(Counters::default());
            let interfaces = queues.iter().map(|(port, _)| port.ifindex).collect();
            let switching = ports
                .iter()
                .any(|port| port.has_flows)
                .then(|| Switching::new(switchboard.clone(), interfaces));
            let worker =
                Worker::new(sockets, &slots, switching, Arc::clone(memory), Arc::clone(&counters))?;
            let stop = Arc::clone(&workers.stop);
            let thread = thread::Builder::new().name(format!("worker-{number}"));
            workers.threads.push((thread.spawn(move || worker.run(&stop))?, counters));
        }
        Ok(workers)
    }

    pub fn count(&self) -> usize {
        self.threads.len()
    }

    pub fn add_counts(&self, counts: &mut Counts) {
        for (_, counters) in &self.threads {
            counts.iter_mut().zip(&counters.0).for_each(|(sum, count)| *sum += count.load(Relaxed));
        }
    }
}

impl Drop for Workers {
    /// Closing the sockets also takes them out of the XDP program's map.
    fn drop(&mut self) {
        if let Err(error) = self.stop.request() {
            return tracing::error!(%error, "cannot stop the AF_XDP workers");
        }
        for (thread, _) in self.threads.drain(..) {
            if thread.join().is_err() {
                tracing::error!("an AF_XDP worker had failed");
            }
        }
    }
}
