//! The connections of the OpenFlow agents. An agent's flows last as long as its connection.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::task::Poll;

use routerd_fastpath::Flows;
use routerd_flows::{AgentId, Command, Report};
use tokio::io::unix::AsyncFd;
use tokio::net::UnixStream;

use crate::ipc::{Connection, Progress};
use crate::process::readiness;

type AgentConnection = Connection<Vec<Command>, Vec<Report>>;

pub struct Agents {
    pub flows: Flows,
    /// In the order in which they are next heard.
    connections: VecDeque<(AgentId, AgentConnection)>,
    last_id: u64,
    packet_ins: AsyncFd<OwnedFd>,
    link_news: AsyncFd<OwnedFd>,
}

impl Agents {
    pub fn new(flows: Flows) -> io::Result<Self> {
        let packet_ins = readiness::watch(flows.as_fd().try_clone_to_owned()?)?;
        let link_news = readiness::watch(flows.link_news().try_clone_to_owned()?)?;
        Ok(Self { flows, connections: VecDeque::new(), last_id: 0, packet_ins, link_news })
    }

    pub fn add(&mut self, stream: UnixStream) {
        self.last_id += 1;
        self.connections.push_back((AgentId(self.last_id), Connection::new(stream)));
    }

    pub async fn step(&mut self) -> io::Result<()> {
        for (agent, connection) in self.connections.iter_mut().filter(|(_, it)| it.is_idle()) {
            let reports = self.flows.take_packet_ins(*agent);
            if !reports.is_empty() {
                connection.send(&reports);
            }
        }
        let any_progress = poll_fn(|cx| {
            let ready =
                self.connections.iter_mut().enumerate().find_map(|(place, (agent, connection))| {
                    match connection.poll(cx, true) {
                        Poll::Ready(progress) => Some((place, *agent, progress)),
                        Poll::Pending => None,
                    }
                });
            ready.map_or(Poll::Pending, Poll::Ready)
        });
        let (place, agent, progress) = tokio::select! {
            progress = any_progress => progress,
            ready = self.packet_ins.readable() => return ready.map(|mut ready| ready.clear_ready()),
            ready = self.link_news.readable() => {
                let mut ready = ready?;
                if !self.flows.follow_links()? {
                    ready.clear_ready();
                }
                return Ok(());
            }
        };
        self.connections.rotate_left(place + 1);
        match progress {
            Ok(Progress::Received(commands)) => self.execute(agent, commands),
            Ok(Progress::Drained) => {}
            Err(_) => {
                self.connections.pop_back();
                self.flows.remove_agent(agent);
            }
        }
        Ok(())
    }

    fn execute(&mut self, agent: AgentId, commands: Vec<Command>) {
        let mut reports = self.flows.execute(agent, commands);
        for (hearer, connection) in &mut self.connections {
            let own: Vec<Report> =
                reports.extract_if(.., |(to, _)| to == hearer).map(|(_, report)| report).collect();
            if !own.is_empty() {
                connection.send(&own);
            }
        }
    }
}
