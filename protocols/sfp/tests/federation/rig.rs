//! Two domains, `a` and `b`, joined by streams without delay.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use routerd_config::{Config, ProtocolConfig, sfp};
use routerd_ribmgr::{Event, Protocol, Start, StreamCommand, StreamEvent, StreamId, Time, Topic};
use routerd_sfp::{Errand, Request, Sfp};
use serde_json::Value;

const NAMES: [&str; 2] = ["a", "b"];

pub struct Rig {
    pub domains: [Sfp; 2],
    pub now: Time,
    /// Each one's settings for its peer, and its policy.
    settings: [(String, String); 2],
    /// By side and stream, what the other side calls it.
    ends: BTreeMap<(usize, StreamId), StreamId>,
    accepted: u64,
    /// While it is set, bytes and calls are lost.
    pub is_cut: bool,
    /// What `b` has sent.
    pub bytes_told: usize,
}

pub fn address(side: usize) -> IpAddr {
    [10, 0, 0, side as u8 + 1].into()
}

fn config(side: usize, (peer, policy): &(String, String)) -> sfp::Sfp {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("pem"), "CERTIFICATE----- PRIVATE KEY-----").unwrap();
    std::fs::write(folder.path().join("policy"), policy).unwrap();
    let text = format!(
        "[sfp.x]\ndomain = '{}'\ntls = {{ certificate = 'pem', key = 'pem', ca = 'pem' }}\npolicy-file = 'policy'\n{}\n\
         [sfp.x.peer.{}]\naddress = '{}'\n{peer}",
        NAMES[side],
        if policy.contains("s1:") { "switch = 's1'" } else { "" },
        NAMES[1 - side],
        address(1 - side),
    );
    let config = Config::parse(&folder.path().join("r"), &text)
        .unwrap_or_else(|problems| panic!("{problems}"));
    let Some(ProtocolConfig::Sfp(config)) = config.instances.get(&"sfp.x".into()).cloned() else {
        panic!()
    };
    config
}

impl Rig {
    /// With `a`'s settings for `b`, `b`'s for `a`, and `b`'s policy.
    pub fn pair(asking: &str, telling: &str, policy: &str) -> Self {
        let settings = [
            (asking.into(), "peer b at s1:2\npolicy\n return federate".into()),
            (telling.into(), policy.into()),
        ];
        let start = || Start {
            name: "sfp.x".into(),
            now: Time::ZERO,
            unix_time: Duration::ZERO,
            seed: 0,
            restarted: false,
        };
        let domains = [0, 1].map(|side| Sfp::new(config(side, &settings[side]), start()));
        let mut rig = Self {
            domains,
            now: Time::ZERO,
            settings,
            ends: BTreeMap::new(),
            accepted: 0,
            is_cut: false,
            bytes_told: 0,
        };
        rig.wait(0.1);
        rig
    }

    pub fn set_policy(&mut self, side: usize, policy: &str) {
        self.settings[side].1 = policy.into();
        self.reload(side);
    }

    pub fn set_peer(&mut self, side: usize, settings: &str) {
        self.settings[side].0 = settings.into();
        self.reload(side);
    }

    fn reload(&mut self, side: usize) {
        self.domains[side].handle_event(
            self.now,
            Event::Configure(ProtocolConfig::Sfp(config(side, &self.settings[side]))),
        );
        self.wait(0.1);
    }

    pub fn errand(&mut self, side: usize, errand: &Errand) -> Result<Vec<Value>, String> {
        self.domains[side].run_errand(self.now, errand)
    }

    /// `a` asks `b`.
    pub fn ask(&mut self, kind: fn(Request) -> Errand, packets: &str, flows: &[String]) -> Value {
        let errand =
            kind(Request { peer: "b".into(), packets: packets.into(), flows: flows.into() });
        self.errand(0, &errand).unwrap();
        self.wait(0.1);
        self.errand(0, &errand).unwrap().remove(0)
    }

    pub fn rows(&self, side: usize, topic: Topic) -> Vec<Value> {
        self.domains[side].show(self.now, topic, None).unwrap().rows
    }

    pub fn counter(&self, side: usize, name: &str) -> Value {
        self.rows(side, Topic::Counters)[0][name].clone()
    }

    pub fn wait(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        for _ in 0..100_000 {
            while (0..2).filter(|&side| self.serve(side)).count() > 0 {}
            let Some(due) =
                self.domains.iter().filter_map(Sfp::poll_timeout).min().filter(|&due| due <= end)
            else {
                return self.now = end;
            };
            self.now = self.now.max(due);
            self.domains.iter_mut().for_each(|domain| domain.handle_timeout(self.now));
        }
        panic!("a timer is stuck");
    }

    pub fn tell(&mut self, side: usize, id: StreamId, event: StreamEvent<'_>) {
        self.domains[side].handle_event(self.now, Event::Stream(id, event));
    }

    /// Tells whether anything happened.
    fn serve(&mut self, side: usize) -> bool {
        let (other, mut was_busy) = (1 - side, false);
        while let Some(command) = self.domains[side].poll_stream_command() {
            was_busy = true;
            match command {
                StreamCommand::Dial { id, .. } if !self.is_cut => {
                    self.accepted += 1;
                    let theirs = StreamId::Accepted(self.accepted);
                    self.ends.extend([((side, id), theirs), ((other, theirs), id)]);
                    for (side, id) in [(side, id), (other, theirs)] {
                        self.tell(
                            side,
                            id,
                            StreamEvent::Opened { local: address(side), remote: address(1 - side) },
                        );
                    }
                }
                StreamCommand::Close { id, .. } => {
                    let theirs = self
                        .ends
                        .remove(&(side, id))
                        .filter(|theirs| self.ends.remove(&(other, *theirs)).is_some());
                    theirs
                        .filter(|_| !self.is_cut)
                        .into_iter()
                        .for_each(|it| self.tell(other, it, StreamEvent::Closed("closed")));
                }
                _ => {}
            }
        }
        for ((_, id), theirs) in self.ends.clone().into_iter().filter(|((own, _), _)| *own == side)
        {
            let mut bytes = Vec::new();
            while self.domains[side].poll_stream(self.now, id, &mut bytes) {}
            self.bytes_told += side * bytes.len();
            for piece in bytes.chunks(61).filter(|_| !self.is_cut).collect::<Vec<_>>() {
                self.tell(other, theirs, StreamEvent::Data(piece));
                was_busy = true;
            }
        }
        was_busy
    }
}
