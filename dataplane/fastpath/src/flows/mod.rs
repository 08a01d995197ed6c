//! Carries out the OpenFlow agents' commands.

mod filter;
mod kernel;
mod packet_ins;
mod rules;
mod switchboard;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use ipnet::IpNet;
use routerd_config::Family;
use routerd_flows::{AgentId, Command, Counts, Plane, Report};

use self::filter::Filter;
use self::kernel::{Installed, Neighbor, Object};
use self::rules::Rules;
pub(crate) use self::switchboard::Switchboard;
use crate::FastPath;

/// Where the flows are matched.
enum Engine {
    Workers(Box<Filter>),
    Kernel(Rules),
}

/// The flow tables of all agents. Its descriptor signals that there may be packet-ins.
pub struct Flows {
    plane: Plane,
    engine: Engine,
    switchboard: Arc<Switchboard>,
    stand_ins: BTreeMap<AgentId, BTreeSet<Neighbor>>,
    installed: Installed,
    local: BTreeSet<IpNet>,
    unpublished: Option<Unpublished>,
}

#[derive(Default)]
struct Unpublished {
    stand_ins: bool,
}

impl Flows {
    /// Without a fast path, flows become the kernel's policy rules.
    pub fn open(fast_path: Option<&FastPath>) -> io::Result<Self> {
        let (engine, switchboard) = match fast_path {
            Some(it) => (
                Engine::Workers(Box::new(Filter::new(it.tables.memory().clone()))),
                it.switchboard.clone(),
            ),
            None => (Engine::Kernel(Rules::default()), Switchboard::open()?),
        };
        Ok(Self {
            plane: Plane::publishing_to(switchboard.switches.clone()),
            engine,
            switchboard,
            stand_ins: BTreeMap::new(),
            installed: Installed::open()?,
            local: BTreeSet::new(),
            unpublished: None,
        })
    }

    /// Keeps up with the router's own addresses.
    pub fn follow(&mut self, fast_path: &FastPath) {
        if self.local != fast_path.local.prefixes {
            self.local.clone_from(&fast_path.local.prefixes);
            self.plane.set_own_addresses(self.local.iter().map(IpNet::addr));
            self.plane.publish();
        }
    }

    /// Readable when it is time for [`Flows::follow_links`].
    pub fn link_news(&self) -> BorrowedFd<'_> {
        self.installed.link_news.as_fd()
    }

    /// Puts back what the kernel drops with a link. Returns whether there is more news.
    pub fn follow_links(&mut self) -> io::Result<bool> {
        self.installed.restore()
    }

    /// All the changes up to a packet-out, a confirmation or the end take effect together.
    pub fn execute(&mut self, agent: AgentId, commands: Vec<Command>) -> Vec<(AgentId, Report)> {
        let mut reports = Vec::new();
        commands.into_iter().for_each(|command| self.carry_out(agent, command, &mut reports));
        self.publish();
        reports
    }

    pub fn remove_agent(&mut self, agent: AgentId) {
        self.plane.remove_agent(agent);
        self.stand_ins.remove(&agent);
        self.switchboard.packet_ins.remove(agent);
        if let Engine::Workers(filter) = &mut self.engine {
            filter.retire_agent(agent);
        }
        self.unpublished = Some(Unpublished { stand_ins: true });
        self.publish();
    }

    pub fn take_packet_ins(&self, agent: AgentId) -> Vec<Report> {
        self.switchboard.packet_ins.take(agent)
    }

    fn carry_out(
        &mut self,
        agent: AgentId,
        command: Command,
        reports: &mut Vec<(AgentId, Report)>,
    ) {
        let filter =
            if let Engine::Workers(filter) = &mut self.engine { Some(filter) } else { None };
        let mut stand_ins = false;
        match command {
            Command::Ports(ports) => {
                let is_new = self.plane.ports(agent) != Some(&ports);
                self.plane.set_ports(agent, ports);
                if let Some(filter) = filter.filter(|_| is_new) {
                    let flows =
                        self.plane.draft().first_flows().filter(|(owner, ..)| *owner == agent);
                    flows.for_each(|(_, flow, ports)| filter.put(agent, flow, ports));
                }
            }
            Command::Put(flow) => {
                filter.into_iter().for_each(|filter| {
                    filter.put(agent, &flow, self.plane.ports(agent).unwrap_or(&BTreeMap::new()))
                });
                reports.extend(
                    self.plane
                        .put(agent, *flow)
                        .into_iter()
                        .map(|(other, id)| (other, Report::Displaced(id))),
                );
            }
            Command::Remove(id) => {
                filter.into_iter().for_each(|filter| filter.retire(agent, id));
                self.plane.remove(agent, id);
            }
            Command::Group(id, buckets) => self.plane.set_group(agent, id, buckets),
            Command::StandIns(neighbors) => {
                self.stand_ins.insert(agent, neighbors);
                stand_ins = true;
            }
            Command::PacketInRate(rate) => {
                return self.switchboard.packet_ins.set_rate(agent, rate);
            }
            Command::PacketOut { in_port, actions, frame } => {
                self.publish();
                return self.plane.draft().inject(
                    agent,
                    in_port,
                    &actions,
                    &frame,
                    |exit, frame| {
                        if let Err(error) = self.switchboard.deliver(exit, frame) {
                            tracing::debug!("cannot send a packet-out: {error}");
                        }
                    },
                );
            }
            Command::Confirm { with_counts } => {
                self.publish();
                let counts =
                    if with_counts { self.plane.collect_counts(agent) } else { Counts::default() };
                let packet_ins_dropped = self.switchboard.packet_ins.take_dropped(agent);
                reports
                    .extend(self.take_packet_ins(agent).into_iter().map(|report| (agent, report)));
                return reports
                    .push((agent, Report::Applied(Counts { packet_ins_dropped, ..counts })));
            }
        }
        self.unpublished.get_or_insert_default().stand_ins |= stand_ins;
    }

    fn publish(&mut self) {
        let Some(Unpublished { stand_ins }) = self.unpublished.take() else { return };
        let mut objects = BTreeSet::new();
        self.plane.publish();
        match &mut self.engine {
            Engine::Workers(filter) => {
                filter.sweep();
                if !stand_ins {
                    return;
                }
            }
            Engine::Kernel(rules) => rules.express(self.plane.draft(), &mut objects),
        }
        for &neighbor in self.stand_ins.values().flatten() {
            objects.extend(
                [Family::Ipv4, Family::Ipv6].map(|family| Object::StandIn { family, neighbor }),
            );
        }
        self.installed.replace(objects);
    }
}

impl AsFd for Flows {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.switchboard.packet_ins.waker.as_fd()
    }
}
