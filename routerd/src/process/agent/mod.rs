//! The host of an OpenFlow agent: an instance that also has controllers and a data plane.

mod controllers;
mod link_counters;

use std::path::Path;
use std::time::Duration;

use routerd_config::openflow::Openflow;
use routerd_config::{ProtocolConfig, Source};
use routerd_flows::{Command, Report};
use routerd_openflow::Agent;
use routerd_ribmgr::{Event, Protocol};
use tokio::time::Instant;

use self::controllers::Controllers;
use super::instance::Host;
use super::link::{Link, News};
use super::{SupervisorLink, sleep_until};
use crate::ipc::{FLOW, FromRib, Order, Query, RIB, Settings, ToRib, beside};

/// How long `show` waits for fresh counters.
const COUNTING_TIME: Duration = Duration::from_millis(500);

/// What a round is waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Offering,
    Rib,
    Commanding,
    Plane,
}

struct Question {
    query: Query,
    due: Instant,
    /// Whether the running round began after it was asked.
    is_in_round: bool,
}

struct AgentHost {
    host: Host<Agent>,
    plane: Link<Vec<Report>, Vec<Command>>,
    plane_is_blank: bool,
    /// The running round, and whether it is to bring counts.
    round: Option<(Stage, bool)>,
    question: Option<Question>,
}

pub async fn run(
    mut supervisor: SupervisorLink,
    socket: &Path,
    name: Source,
    config: Openflow,
) -> anyhow::Result<()> {
    let mut controllers = Controllers::new(&config);
    let host = Host::new(name, beside(socket, RIB), |start| Box::new(Agent::new(config, start)));
    let plane = Link::new(beside(socket, FLOW), Vec::new());
    let mut it = AgentHost { host, plane, plane_is_blank: true, round: None, question: None };
    loop {
        it.advance();
        let has_room = !it.plane.is_up() || it.plane.idle().is_some();
        controllers.flush(it.host.now(), &mut it.host.protocol, has_room);
        if let Some(question) = it.question.take_if(|question| question.due <= Instant::now()) {
            supervisor.answer(&it.host.answer(question.query));
        }
        tokio::task::yield_now().await;
        let deadline = it
            .host
            .deadline()
            .into_iter()
            .chain(it.question.as_ref().map(|question| question.due))
            .min();
        tokio::select! {
            order = supervisor.next_order(), if it.question.is_none() => match order? {
                Order::Configure { settings, .. } => {
                    if let Settings::Instance(config) = settings {
                        if let ProtocolConfig::Openflow(config) = &*config {
                            controllers.configure(config);
                        }
                        let now = it.host.now();
                        it.host.protocol.handle_event(now, Event::Configure(*config));
                    }
                    supervisor.acknowledge();
                }
                Order::Ask(query) => {
                    it.host.protocol.refresh_counts();
                    it.question = Some(Question { query, due: Instant::now() + COUNTING_TIME, is_in_round: false });
                }
                Order::Stop => return Ok(()),
            },
            news = it.host.rib.next() => it.hear_rib(news),
            news = it.plane.next() => it.hear_plane(news),
            // A controller's first questions are about the ports.
            event = controllers.next(), if it.host.is_informed() => controllers.handle(it.host.now(), &mut it.host.protocol, event),
            () = sleep_until(deadline) => {}
        }
    }
}

impl AgentHost {
    fn advance(&mut self) {
        self.host.advance();
        self.host.offer();
        if let Some(with_counts) = self.host.protocol.begin_round() {
            self.round = Some((Stage::Offering, with_counts));
            self.question.iter_mut().for_each(|question| question.is_in_round = true);
        }
        if self.host.is_informed()
            && let Some(rib) = self.host.rib.idle()
            && let Some((stage @ Stage::Offering, _)) = &mut self.round
        {
            rib.send(&ToRib::Barrier);
            *stage = Stage::Rib;
        }
        self.command();
    }

    fn command(&mut self) {
        let agent = &mut self.host.protocol;
        if !self.plane.is_up() {
            // It will be told everything when it is back.
            return drop(agent.take_commands());
        }
        let Some(plane) = self.plane.idle() else { return };
        if std::mem::take(&mut self.plane_is_blank) {
            agent.command_again();
        }
        let mut commands = agent.take_commands();
        if let Some((stage @ Stage::Commanding, with_counts)) = &mut self.round {
            commands.push(Command::Confirm { with_counts: *with_counts });
            *stage = Stage::Plane;
        }
        if !commands.is_empty() {
            plane.send(&commands);
        }
    }

    fn hear_rib(&mut self, news: News<FromRib>) {
        match (&news, &mut self.round) {
            (News::Message(FromRib::Applied), Some((stage @ Stage::Rib, _))) => {
                *stage = Stage::Commanding
            }
            (News::Lost, Some((stage @ Stage::Rib, _))) => *stage = Stage::Offering,
            _ => {}
        }
        self.host.hear(news);
    }

    fn hear_plane(&mut self, news: News<Vec<Report>>) {
        match news {
            News::Message(reports) => {
                reports.into_iter().for_each(|report| self.hear_report(report))
            }
            News::Drained => {}
            News::Lost => {
                self.plane_is_blank = true;
                if let Some((stage @ Stage::Plane, _)) = &mut self.round {
                    *stage = Stage::Commanding;
                }
            }
        }
    }

    fn hear_report(&mut self, report: Report) {
        let (now, ends_round) = (self.host.now(), matches!(report, Report::Applied(_)));
        self.host.protocol.handle_report(now, report);
        if let Some((_, with_counts)) = self.round.take_if(|_| ends_round) {
            self.host.protocol.end_round(
                now,
                if with_counts { link_counters::read() } else { Default::default() },
            );
            self.question
                .iter_mut()
                .filter(|question| question.is_in_round)
                .for_each(|question| question.due = Instant::now());
        }
    }
}
